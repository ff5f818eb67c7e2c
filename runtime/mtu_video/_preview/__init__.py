"""mtu-run --preview: a page that shows what a run would give, and how long it would take."""
