// Draws the sampled futures and the shade maps, with the helpers of page.js.
"use strict";

const PATH_BOX = { width: 160, height: 100 };
const NO_FUTURES = "None at present. They need the camera, daylight and a model that samples them.";

// One future's power, on the same scale as the others, with a dot at each minute that has a picture.
function powerPath(values, { leads, rows }, clearSky, highest) {
  const x = (minutes) => 4 + ((minutes - 1) / (values.length - 1)) * (PATH_BOX.width - 8);
  const y = (value) => 4 + (1 - value / highest) * (PATH_BOX.height - 8);
  const line = (name, series) => shape("path", { class: name, d: `M${series.map((value, place) => `${x(place + 1)} ${y(value)}`).join("L")}` });
  const chart = shape("svg", { viewBox: `0 0 ${PATH_BOX.width} ${PATH_BOX.height}`, role: "img", "aria-label": "The power under this sky" });
  chart.append(
    line("clear-sky", clearSky),
    ...rows.map((row) => line("other", row.power)),
    line("own", values),
    ...leads.map((lead) => shape("circle", { cx: x(lead), cy: y(values[lead - 1]), r: 3.5 })),
  );
  return chart;
}

function drawFutures({ futures, drawing, chart, unit }) {
  if (drawing && !byId("futures").hidden) return; // the last ones stay until the next are drawn
  byId("futures").hidden = !futures;
  Object.assign(byId("no-futures"), { hidden: Boolean(futures), textContent: drawing ? "Drawing them." : NO_FUTURES });
  if (!futures) return;
  const { leads, rows } = futures;
  const minutes = rows[0].power.length;
  const clearSky = chart.clear_sky.filter(([ahead]) => ahead > 0 && ahead <= minutes).map(([, value]) => value);
  const highest = Math.max(...clearSky, ...rows.flatMap((row) => row.power), 0.1);
  const picture = (src, place) => element("img", { src, alt: `A possible sky in ${leads[place]} minutes` });
  fillTable(
    "futures",
    [...leads.map((lead) => `+${lead} min`), `0 to ${power(highest)} ${unit}, ${minutes} min`],
    rows.map((row) => [...row.pictures.map(picture), powerPath(row.power, futures, clearSky, highest)]),
  );
}

function drawShade({ shade, drawing }) {
  if (drawing && !byId("shade").hidden) return;
  byId("shade").hidden = !shade;
  if (!shade) return;
  byId("map-width").textContent = `${power(shade.width_m / 1000)} km across, north up, east right`;
  const corners = shade.outline.map(([east, north]) => `${east} ${-north}`);
  byId("maps").replaceChildren(...shade.maps.map(({ lead, picture, on_plant: onPlant }) => {
    const map = shape("svg", { viewBox: "-1 -1 2 2", role: "img", "aria-label": `The chance of shade in ${lead} minutes` });
    map.append(
      shape("image", { href: picture, x: -1, y: -1, width: 2, height: 2 }),
      shape("path", { class: corners.length > 2 ? "plant" : "plant point", d: `M${corners.join("L")}h0Z` }),
    );
    return element("figure", {}, map, element("figcaption", {}, `+${lead} min: ${percent(onPlant)}`));
  }));
}
