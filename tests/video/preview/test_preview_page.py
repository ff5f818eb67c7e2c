"""The page, used in headless Chromium with a mouse, a keyboard and a finger."""

import shlex
import sysconfig
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from support.browser import Browser, decoded
from support.media import write_frames
from support.models import psnr
from support.previews import embedded, filmed, picture_at, stills
from support.tools import execute

pytestmark = pytest.mark.slow
NAME = "<img src=x onerror=a()> <!--<script> {{script}} it's é.mkv"
WIDTH, HEIGHT = 192, 128
MTU_RUN = Path(sysconfig.get_path("scripts")) / "mtu-run"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    frames = filmed([6] * 12 + [0] * 24, size=(WIDTH, HEIGHT), photo="astronaut")
    write_frames(folder / NAME, frames, "-c:v", "ffv1", "-vf", "setfield=tff")
    execute(MTU_RUN, NAME, "--preview", "--json", "-o", "page.html", "--lossless", cwd=folder)
    return folder / "page.html"


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with closing(Browser(tmp_path_factory.mktemp("profile"))) as browser:
        yield browser


@pytest.fixture
def browser(chromium, page):
    chromium.open(page)
    yield chromium
    assert not chromium.errors()
    urls = [event["request"]["url"] for event in chromium.seen("Network.requestWillBeSent")]
    assert [url for url in urls if not url.startswith("data:")] == [page.as_uri()]


def wipe_to(browser, across):
    browser.drag(browser.point("#wipe"), browser.point("#stage", across))


def after_on_screen(browser):
    wipe_to(browser, 0)
    return browser.pixels("#after")


def command_words(browser):
    return shlex.split(browser.of("#command", "textContent"))


def test_the_wipe_parts_the_two_pictures_at_true_pixels(browser, page):
    before, after, *_ = stills(page, 0)
    assert psnr(before, after) < 40
    for column in (48, 144):
        browser.drag(browser.point("#wipe"), browser.point("#before", column / WIDTH))
        shown = browser.pixels("#before")
        assert np.array_equal(shown[:, : column - 6], before[:, : column - 6])
        assert np.array_equal(shown[:, column + 6 :], after[:, column + 6 :])


def test_each_setting_and_moment_has_its_picture(browser, page):
    for index, options in enumerate([[], ["--stacks", "4"], ["--stacks", "1"]]):
        browser.click(f".setting:nth-child({index + 1})")
        assert np.array_equal(after_on_screen(browser), stills(page, 0)[index + 1])
        assert command_words(browser) == ["mtu-run", NAME, "--lossless", *options]
    browser.click(".moment.sharp")
    assert np.array_equal(after_on_screen(browser), stills(page, -1)[3])
    browser.click(".pin")
    assert np.array_equal(after_on_screen(browser), stills(page, 0)[3])


def test_the_copied_command_gives_the_picture_on_the_screen(browser, page):
    browser.click(".setting:nth-child(3)")
    browser.drag(browser.point("#strength"), browser.point("#strength", 0.74))
    browser.call("Browser.grantPermissions", permissions=["clipboardReadWrite"])
    browser.click("#copy")
    copied = browser.value("navigator.clipboard.readText()")
    assert copied.endswith(" --stacks 1 --strength 1.5")
    execute("sh", "-c", f"{shlex.quote(str(MTU_RUN.parent))}/{copied} -o out/", cwd=page.parent)
    number = round(embedded(page, "facts")["moments"][0]["time"] * 25) + 1
    real = decoded((page.parent / "out" / f"{number:06}.png").read_bytes())
    assert psnr(after_on_screen(browser), real) > 48 > 42 > psnr(stills(page, 0)[3], real)


def test_the_suggestions_change_the_command_and_the_time(browser, page):
    loops = embedded(page, "facts")["loops"]
    assert loops[-1]["is_still"][loops[-1]["place"]] and not any(loops[0]["is_still"])
    # The model leaves a still frame as it is, so only a blurred one can show the skipping.
    browser.value("facts.loops[0].is_still.fill(true)")
    before, after, *_ = stills(page, 0)
    browser.value(
        "facts.settings[0].seconds = 7200, facts.settings[0].seconds_with_skip_still = 600"
    )
    browser.click("#deinterlace")
    assert browser.of(".time", "textContent") == "2.0 hours"
    assert np.array_equal(after_on_screen(browser), after)
    browser.click("#skip-still")
    assert browser.of(".time", "textContent") == "10 min"
    assert command_words(browser)[-2:] == ["--skip-still", "--deinterlace"]
    assert np.array_equal(after_on_screen(browser), before) and not np.array_equal(before, after)


def test_zoom_repeats_pixels_and_the_picture_pans(browser, page):
    browser.click("#zooms label:nth-child(3)")
    wipe_to(browser, 0)
    browser.drag(browser.point("#stage", 0.1, 0.1), browser.point("#stage", 1, 1))
    enlarged = stills(page, 0)[1].repeat(4, 0).repeat(4, 1)
    assert np.array_equal(browser.pixels("#stage")[40:200, 40:600], enlarged[40:200, 40:600])


def test_the_loop_shows_every_frame(browser, page):
    loop = [picture_at(url) for url in embedded(page, "pictures")["moments"][0]["loops"][1]]
    browser.click("#play")
    rows = browser.value(f"""new Promise((done) => {{
        const rows = [], stage = document.getElementById("stage");
        new MutationObserver(() => {{
            if (stage.ariaBusy === "true") return;
            const context = document.getElementById("after").getContext("2d");
            rows.push([...context.getImageData(0, 64, {WIDTH}, 1).data]);
            if (rows.length === {2 * len(loop)}) done(rows);
        }}).observe(stage, {{ attributeFilter: ["aria-busy"] }});
    }})""")
    rows = np.reshape(rows, (-1, WIDTH, 4))[..., :3]
    places = [np.argmax([psnr(row, frame[64]) for frame in loop]) for row in rows]
    assert len(set(places)) == len(loop) > 4 and set(np.diff(places)) == {-1, 1}
    browser.click("#play")
    assert np.array_equal(after_on_screen(browser), stills(page, 0)[1])


def test_a_keyboard_reaches_every_control(browser):
    browser.press("Tab", "Home", "ArrowRight")
    assert browser.of("#wipe", "ariaValueNow") == "5"
    browser.press("Tab", "Tab", "ArrowLeft")
    assert browser.of("#before", "offsetWidth") == 4 * WIDTH
    browser.of("#wipe", "focus()")
    left = browser.of("#before", "offsetLeft")
    browser.press("ArrowRight", shift=True)
    assert browser.of("#before", "offsetLeft") == left - 40
    browser.press("Tab", "Enter", "Tab", "Tab", "ArrowLeft", "Tab", "ArrowDown", "Tab", "ArrowLeft")
    browser.press("Tab", " ", "Tab", "Tab")
    assert browser.of("#play", "textContent") == "Stop loop"
    assert browser.of(".moment.sharp input", "checked")
    assert command_words(browser)[3:] == ["--stacks", "4", "--strength", "0.95", "--skip-still"]
    assert browser.value("document.activeElement.id") == "copy"


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_it_fits_a_phone_and_follows_a_finger(browser, page, scheme):
    browser.open(page, 320, 700, scheme)
    assert browser.value("document.documentElement.scrollWidth") == 320
    assert (browser.pixels("body")[0, 0].mean() < 128) == (scheme == "dark")
    browser.swipe(browser.point("#wipe"), browser.point("#stage", 0.25))
    assert browser.of("#wipe", "ariaValueNow") == "25"


def test_a_name_stays_text(browser):
    assert browser.of("h1", "textContent") == NAME and browser.of("h1", "children.length") == 0
    assert browser.value("document.title").startswith(NAME)
