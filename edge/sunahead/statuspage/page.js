// Draws state.json. Text goes in as text nodes only, never as markup.
"use strict";

const REFRESH_MS = 5000;
const SOON_MS = 500; // while the device is still drawing the futures
const GAP_MIN = 6; // a longer gap in the past is left open
const MARGIN = { left: 44, right: 14, top: 8, bottom: 22 };

const byId = (id) => document.getElementById(id);
const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)} %`);
const power = (value) => (value === null ? "–" : String(Number(value.toPrecision(3))));
let latest = null;

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.textContent = text;
  return node;
}

function fillTable(id, headings, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  byId(id).replaceChildren(row("th", headings), ...rows.map((cells) => row("td", cells)));
}

function unbrokenRuns(rows) {
  const runs = [];
  rows.forEach((row, place) => {
    if (place === 0 || (row[0] <= 0 && row[0] - rows[place - 1][0] > GAP_MIN)) runs.push([]);
    runs[runs.length - 1].push(row);
  });
  return runs;
}

function drawChart(chart) {
  const { width, height } = byId("chart").getBoundingClientRect();
  const first = width < 600 ? -60 : -120;
  const visible = (rows) => rows.filter((row) => row[0] >= first);
  const series = [chart.clear_sky, chart.measured, chart.outer, chart.earlier].flatMap(visible);
  const highest = Math.max(...series.map((row) => row[row.length - 1]), 0.1);
  const decade = 10 ** Math.floor(Math.log10(highest / 5));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= highest / 5);
  const steps = Math.ceil(highest / step);
  const x = (minutes) => MARGIN.left + ((minutes - first) / (60 - first)) * (width - MARGIN.left - MARGIN.right);
  const y = (value) => MARGIN.top + (1 - Math.max(value, 0) / (steps * step)) * (height - MARGIN.top - MARGIN.bottom);
  const points = (rows, column) => rows.map((row) => `${x(row[0]).toFixed(1)} ${y(row[column]).toFixed(1)}`);
  const path = (name, rows, outline) =>
    shape("path", { class: name, d: unbrokenRuns(visible(rows)).map((run) => `M${outline(run).join("L")}h0`).join("") });
  const line = (name, rows) => path(name, rows, (run) => points(run, 1));
  const band = (name, rows) => path(name, rows, (run) => [...points(run, 1), ...points(run, 2).reverse()]);

  const axes = [];
  for (let tick = 0; tick <= steps; tick += 1) {
    axes.push(shape("path", { class: "grid", d: `M${x(first)} ${y(tick * step)}H${x(60)}` }));
    axes.push(shape("text", { x: MARGIN.left - 6, y: y(tick * step) + 4, "text-anchor": "end" }, power(tick * step)));
  }
  for (let minutes = first; minutes <= 60; minutes += 30) {
    const label = minutes === 0 ? "now" : `${minutes > 0 ? "+" : "−"}${Math.abs(minutes)}${minutes === first ? " min" : ""}`;
    axes.push(shape("text", { x: x(minutes), y: height - 4, "text-anchor": "middle" }, label));
  }
  byId("chart").replaceChildren(
    ...axes,
    band("earlier", chart.earlier),
    band("outer", chart.outer),
    band("inner", chart.inner),
    shape("path", { class: "now", d: `M${x(0)} ${MARGIN.top}V${y(0)}` }),
    line("clear-sky", chart.clear_sky),
    line("median", chart.median),
    line("measured", chart.measured),
  );
}

function drawPictures(state) {
  for (const id of ["frame", "sky"]) {
    byId(id).parentElement.hidden = !state[id];
    if (state[id]) byId(id).src = state[id];
  }
  byId("no-frame").hidden = Boolean(state.sky);
  byId("frame-time").textContent = state.frame_time ?? "";
}

function drawControl({ present, availability, set_point: setPoint, blocks, unit }) {
  const rows = [["present", present === null ? "not measured" : `${power(present)} ${unit}`], ["availability", percent(availability)]];
  if (setPoint) {
    rows.unshift(["set point", `${power(setPoint.power)} ${unit}`]);
    rows.push(["ramp limit", `${power(setPoint.ramp_limit_per_min)} ${unit} a minute`], ["risk that the set point is too high", percent(setPoint.risk)]);
  }
  fillTable("control", [], rows);
  fillTable("blocks", ["block", `mean, ${unit}`, "90 % range"], blocks.map((block) => [
    block.span, power(block.mean), `${power(block.low)} to ${power(block.high)}`,
  ]));
}

function calibrated({ value, uncertainty }) {
  if (value === null) return "not yet found";
  if (typeof value === "boolean") return value ? "yes" : "no";
  return uncertainty === null ? String(value) : `${value} ± ${uncertainty}`;
}

function drawTables({ ramps, scores, calibration, health, unit }) {
  byId("threshold").textContent = ramps.length ? `of more than ${power(ramps[0].threshold)} ${unit}` : "";
  fillTable("ramps", ["within", "down", "up", `1-in-20 drop, ${unit}`], ramps.map((ramp) => [
    `${ramp.within_minutes} min`, percent(ramp.down_probability), percent(ramp.up_probability), power(ramp.drop_p95),
  ]));
  byId("window").textContent = `of the last ${scores.window_days} days`;
  fillTable("scores", ["ahead", "cases", `CRPS, ${unit}`, "skill", "in 90 % band"], scores.horizons.map((row) => [
    `${row.minutes} min`, row.cases, power(row.crps), percent(row.crps_skill), percent(row.coverage90),
  ]));
  fillTable("calibration", ["setting", "value", "source"], Object.entries(calibration).map(([name, found]) => [
    name, calibrated(found), found.source.replace("_", " "),
  ]));
  fillTable("health", [], health);
}

function drawNotices(problems, flags, usable = true) {
  const [className, textContent] = problems.length ? ["fault", "Fault"] : !usable ? ["warning", "Not for control"] : flags.length ? ["warning", "Flagged"] : ["good", "Healthy"];
  Object.assign(byId("verdict"), { className, textContent });
  byId("notices").replaceChildren(
    ...problems.map((text) => element("li", { className: "fault" }, text)),
    ...flags.map(([name, advice]) => element("li", {}, element("b", {}, name), ` ${advice}`)),
  );
}

function draw(state) {
  document.title = `Sunahead ${state.site}`;
  byId("site").textContent = state.site;
  drawNotices(state.problems, state.flags ?? [], state.usable);
  Object.assign(document.querySelector("main"), { hidden: !state.chart, className: "" });
  if (!state.chart) return;
  byId("summary").textContent = `${state.issued} · ${state.mode} · ${state.model}`;
  byId("unit").textContent = state.unit;
  byId("earlier").textContent = `90 %, as forecast ${state.chart.earlier_lead} min before`;
  drawChart(state.chart);
  drawPictures(state);
  drawFutures(state);
  drawShade(state);
  drawControl(state);
  drawTables(state);
}

async function refresh() {
  const request = new AbortController();
  setTimeout(() => request.abort(), 2 * REFRESH_MS);
  try {
    if (!document.hidden || !latest) {
      latest = await (await fetch("state.json", { signal: request.signal })).json();
      draw(latest);
    }
  } catch {
    drawNotices(["The device does not answer. What is shown below is out of date."], []);
    document.querySelector("main").className = "outdated";
  }
  setTimeout(refresh, latest?.drawing ? SOON_MS : REFRESH_MS);
}

window.addEventListener("resize", () => latest?.chart && drawChart(latest.chart));
refresh();
