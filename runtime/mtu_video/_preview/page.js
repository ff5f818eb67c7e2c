"use strict";
// The user's text reaches the page only through textContent.

const $ = (id) => document.getElementById(id);
const facts = JSON.parse($("facts").textContent);
const pictures = JSON.parse($("pictures").textContent);
const LOOP_RATE = Math.min(facts.rate, 12); // The loop is too short to follow at full speed.
const LEAST_STAGE = { width: 320, height: 240 }, TALLEST_STAGE = 480, KEY_PAN = 40;

const state = { moment: 0, setting: 0, strength: facts.strength, zoom: 1, wipe: 50 };
const centre = { x: 0.5, y: 0.5 }; // The point of the picture that lies in the stage's middle.
let loopStep = null; // It is null while the still picture is shown.

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const percent = (share) => `${Math.round(100 * share)}%`;
const skipsStill = () => facts.skips_still || $("skip-still").checked;

function add(parent, tag, properties) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function fromTemplate(id, parent) {
  return parent.appendChild($(id).content.firstElementChild.cloneNode(true));
}

// ---- Words

function clock(time) {
  const decimals = facts.duration < 60 ? 1 : 0, rounded = Number(time.toFixed(decimals));
  const seconds = (rounded % 60).toFixed(decimals).padStart(2 + 2 * decimals, "0");
  const minutes = Math.floor(rounded / 60) % 60, hours = Math.floor(rounded / 3600);
  return hours ? `${hours}:${String(minutes).padStart(2, "0")}:${seconds}` : `${minutes}:${seconds}`;
}

function roughly(seconds) {
  if (seconds < 90) return `${Math.max(Math.round(seconds), 1)} s`;
  if (seconds < 90 * 60) return `${(seconds / 60).toFixed(seconds < 570 ? 1 : 0)} min`;
  const hours = seconds / 3600;
  return hours < 48 ? `${hours.toFixed(hours < 10 ? 1 : 0)} hours` : `${(hours / 24).toFixed(hours < 240 ? 1 : 0)} days`;
}

function titleOf({ stacks, scale }) {
  const size = { 1: "full size", 0.5: "half size", 0.25: "quarter size" }[scale];
  return `${stacks} ${stacks === 1 ? "stack" : "stacks"}, ${size ?? `${percent(scale)} size`}`;
}

function traitOf({ stacks, scale }) {
  const traits = [];
  if (facts.is_shipped && stacks === 2 && scale === 1) return "The default";
  if (facts.is_shipped && stacks !== 2) traits.push(stacks > 2 ? "the strongest model" : "the lightest model");
  if (scale < 1) traits.push(traits.length ? "for wide blur" : "quick, for wide blur");
  const text = traits.join(", ") || "every pixel";
  return text[0].toUpperCase() + text.slice(1);
}

function showVideo() {
  document.title = `${facts.name}: deblurring preview`;
  $("name").textContent = facts.name;
  const rate = `${Number(facts.rate.toFixed(2))} frames/s`;
  const frames = `${facts.frames.toLocaleString("en")} ${facts.frames === 1 ? "frame" : "frames"}`;
  $("about").textContent = [`${facts.width}×${facts.height}`, rate, frames].join(" · ");
  $("verdict").classList.toggle("note", facts.little_blur);
  $("verdict").textContent = facts.little_blur
    ? "This video has little motion blur, so a run will change little. Deblurring does not mend focus or noise."
    : `Motion blur shows in ${facts.blurred_share > 0.95 ? "nearly all" : `about ${percent(facts.blurred_share)}`} of this video.`;
  for (const warning of facts.warnings) add($("warnings"), "p", { className: "note", textContent: warning });
  $("shell").textContent = `for ${facts.shell === "sh" ? "bash, zsh or fish" : facts.shell}`;
  $("footer").textContent = [
    `The times are estimates, measured on the machine that made this page: ${facts.engine}.`,
    pictures.is_lossless ? "Only the loops are compressed." : "The pictures are compressed.",
    facts.is_hdr ? "HDR is mapped to this display; the run keeps it." : "",
  ].join(" ");
}

function showCommand() {
  const options = [
    state.strength !== 1 && `--strength ${state.strength}`,
    skipsStill() && "--skip-still",
    $("deinterlace").checked && "--deinterlace",
  ];
  const command = [facts.commands[state.setting], ...options.filter(Boolean)].join(" ");
  // A browser would break a line between an option's two hyphens.
  $("command").replaceChildren();
  command.split(/(--[a-z-]{1,20}(?: [\d./]{1,8})?)/).forEach((text, index) => {
    if (index % 2) add($("command"), "span", { textContent: text });
    else $("command").append(text);
  });
  $("copy").textContent = "Copy";
  $("strength-value").textContent = state.strength.toFixed(2);
  facts.settings.forEach((setting, index) => {
    const seconds = skipsStill() ? setting.seconds_with_skip_still : setting.seconds;
    $("settings").children[index].querySelector(".time").textContent = roughly(seconds);
  });
}

async function copyCommand() {
  let isCopied = true;
  try {
    await navigator.clipboard.writeText($("command").textContent);
  } catch { // Some browsers keep the clipboard from a page that is a file.
    getSelection().selectAllChildren($("command"));
    isCopied = document.execCommand("copy");
  }
  $("copy").textContent = isCopied ? "Copied" : "Selected";
}

// ---- The strip and the choices

function showStrip() {
  const across = (time) => clamp((time - facts.start) / (facts.duration || 1), 0, 1);
  // A video with little blur must look calm, and not be stretched to the full height.
  const top = Math.max(4 * facts.visible_blur, ...facts.samples.map((sample) => sample.blur));
  const points = facts.samples.map(({ time, blur }) => [1000 * across(time), 100 - (100 * blur) / top]);
  $("line").setAttribute("d", `M${points.join("L")}`);
  $("area").setAttribute("d", `M${points[0][0]},100L${points.join("L")}V100Z`);
  $("from").textContent = clock(facts.start);
  $("to").textContent = clock(facts.start + facts.duration);
  facts.moments.forEach((moment, index) => {
    // The cards below do the same for a keyboard.
    const pin = add($("chart"), "button", { className: `pin ${moment.kind}`, textContent: index + 1, tabIndex: -1 });
    pin.style.left = `${100 * across(moment.time)}%`;
    pin.setAttribute("aria-label", `Moment ${index + 1}, at ${clock(moment.time)}`);
    pin.onclick = () => chooseMoment(index);
  });
}

function showChoices() {
  facts.moments.forEach((moment, index) => {
    const card = fromTemplate("moment", $("moments"));
    const isSharp = moment.kind === "sharp", isSlight = moment.blur < facts.visible_blur;
    card.classList.add(moment.kind);
    card.querySelector("img").src = pictures.moments[index].overview;
    card.querySelector(".number").textContent = index + 1;
    card.querySelector("b").textContent = clock(moment.time);
    card.querySelector(".quiet").textContent = isSharp ? (isSlight ? "Sharp" : "Least blur") : isSlight ? "Little blur" : "Blurred";
    card.querySelector("input").onchange = () => chooseMoment(index);
  });
  facts.settings.forEach((setting, index) => {
    const card = fromTemplate("setting", $("settings"));
    card.querySelector("b").textContent = titleOf(setting);
    card.querySelector(".quiet").textContent = traitOf(setting);
    card.querySelector("input").checked = index === state.setting;
    card.querySelector("input").onchange = () => change({ setting: index });
  });
  $("strength").value = state.strength;
  $("still-share").textContent = percent(facts.still_share);
  for (const option of facts.suggestions) $(`${option.slice(2)}-note`).hidden = false;
}

function chooseMoment(index) {
  $("moments").children[index].querySelector("input").checked = true;
  $("chart").querySelectorAll(".pin").forEach((pin, at) => pin.classList.toggle("chosen", at === index));
  centre.x = centre.y = 0.5;
  decoded.clear();
  change({ moment: index });
}

function change(changes) {
  Object.assign(state, changes);
  showCommand();
  draw();
}

// ---- The pictures

const decoded = new Map(); // It holds the chosen moment's pictures, by their URLs.
let latestDrawing = 0;

function pixelsOf(url) {
  if (!decoded.has(url)) {
    decoded.set(url, new Promise((resolve) => {
      const image = new Image();
      image.onload = () => {
        const { width, height } = image;
        const canvas = Object.assign(document.createElement("canvas"), { width, height });
        const context = canvas.getContext("2d", { willReadFrequently: true });
        context.drawImage(image, 0, 0);
        resolve(context.getImageData(0, 0, width, height));
      };
      image.src = url;
    }));
  }
  return decoded.get(url);
}

// The loop runs forth and back, so that no jump can be mistaken for flicker.
function placeInLoop(loop) {
  const last = loop.is_still.length - 1;
  const step = (loop.place + (loopStep ?? 0)) % (2 * last || 1);
  return step <= last ? step : 2 * last - step;
}

async function draw() {
  const drawing = ++latestDrawing, loop = facts.loops[state.moment], place = placeInLoop(loop);
  const { stills, loops } = pictures.moments[state.moment];
  $("stage").setAttribute("aria-busy", "true");
  const [before, restored] = await Promise.all(
    [0, state.setting + 1].map((index) => pixelsOf(loopStep === null ? stills[index] : loops[index][place])),
  );
  if (drawing !== latestDrawing) return;
  // As in a run, the strength multiplies the model's change.
  const strength = skipsStill() && loop.is_still[place] ? 0 : state.strength;
  const after = new ImageData(before.width, before.height);
  const [from, to, mixed] = [before.data, restored.data, after.data];
  for (let at = 0; at < from.length; at++) mixed[at] = from[at] + strength * (to[at] - from[at]);
  for (const [canvas, pixels] of [[$("before"), before], [$("after"), after]]) {
    Object.assign(canvas, { width: pixels.width, height: pixels.height });
    canvas.getContext("2d").putImageData(pixels, 0, 0);
  }
  layOut();
  $("stage").setAttribute("aria-busy", "false");
}

let loopTimer;

function togglePlaying() {
  clearInterval(loopTimer);
  loopStep = loopStep === null ? 0 : null;
  $("play").textContent = loopStep === null ? "Play loop" : "Stop loop";
  if (loopStep !== null) {
    loopTimer = setInterval(() => {
      if ($("stage").getAttribute("aria-busy") === "true") return; // A slow phone must still show each frame.
      loopStep++;
      draw();
    }, 1000 / LOOP_RATE);
  }
  draw();
}

// ---- The wipe, the zoom and the panning

function layOut() {
  const stage = $("stage"), { width, height } = $("before"), density = devicePixelRatio;
  // Each of the picture's pixels covers a whole number of the screen's, so that none is resampled.
  const unit = Math.max(Math.round(density), 1) / density, zoom = unit * state.zoom;
  stage.style.width = `${Math.max(width * zoom, LEAST_STAGE.width)}px`;
  stage.style.height = `${Math.max(Math.min(height * unit, TALLEST_STAGE, 0.7 * innerHeight), LEAST_STAGE.height)}px`;
  const place = (axis, length, room) => {
    const half = Math.min(room / length / 2, 0.5);
    centre[axis] = clamp(centre[axis], half, 1 - half);
    return `${Math.round((room / 2 - centre[axis] * length) * density) / density}px`;
  };
  const box = {
    left: place("x", width * zoom, stage.clientWidth),
    top: place("y", height * zoom, stage.clientHeight),
    width: `${width * zoom}px`,
    height: `${height * zoom}px`,
  };
  for (const id of ["before", "after"]) Object.assign($(id).style, box);
  const pansDown = height * zoom > stage.clientHeight + 1;
  const pans = pansDown || width * zoom > stage.clientWidth + 1;
  stage.classList.toggle("pans", pans);
  stage.classList.toggle("pans-down", pansDown);
  $("hint").textContent = pans
    ? "Drag the line to compare, and the picture to move it."
    : "Drag to compare. At 1×, these are the video's own pixels.";
}

function setWipe(value) {
  state.wipe = clamp(value, 0, 100);
  $("stage").style.setProperty("--wipe", `${state.wipe}%`);
  $("wipe").setAttribute("aria-valuenow", Math.round(state.wipe));
}

function pan(across, down) {
  centre.x += across / $("before").offsetWidth;
  centre.y += down / $("before").offsetHeight;
  layOut();
}

function beginDrag(press) {
  if (press.button) return;
  const stage = $("stage"), wipes = $("wipe").contains(press.target) || !stage.classList.contains("pans");
  let last = press;
  stage.setPointerCapture(press.pointerId);
  stage.onpointermove = (move) => {
    if (move.pointerId !== press.pointerId) return;
    const { left, width } = stage.getBoundingClientRect();
    if (wipes) setWipe((100 * (move.clientX - left)) / width);
    else pan(last.clientX - move.clientX, last.clientY - move.clientY);
    last = move;
  };
  stage.onpointerup = stage.onpointercancel = () => (stage.onpointermove = null);
  stage.onpointermove(press);
}

function pressOnWipe(event) {
  const arrow = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  if (arrow && event.shiftKey) pan(KEY_PAN * arrow[0], KEY_PAN * arrow[1]);
  else if (arrow) setWipe(state.wipe + 5 * (arrow[0] - arrow[1]));
  else if (event.key === "Home" || event.key === "End") setWipe(event.key === "Home" ? 0 : 100);
  else if (event.key === " ") togglePlaying();
  else return;
  event.preventDefault();
}

$("stage").onpointerdown = beginDrag;
$("wipe").onkeydown = pressOnWipe;
$("play").onclick = togglePlaying;
$("copy").onclick = copyCommand;
$("zooms").querySelector("input").checked = true; // A reload may have kept another.
$("zooms").onchange = (event) => change({ zoom: Number(event.target.value) });
$("strength").oninput = (event) => change({ strength: Number(event.target.value) });
$("skip-still").onchange = $("deinterlace").onchange = () => change({});
addEventListener("resize", layOut);

showVideo();
showStrip();
showChoices();
setWipe(state.wipe);
const blurs = facts.moments.map((moment) => moment.blur);
chooseMoment(blurs.indexOf(Math.max(...blurs)));
