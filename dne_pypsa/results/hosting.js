// Draws the report of the room at each bus from its data.
const table = pickingTable(() => data.rows, data.order, drawBus);
const margin = { t: 60, b: 50 };

function lossBySize(bus) {
  const sizes = data.sizes[bus];
  if (!sizes.some((each) => each > 0)) return [];
  const line = { x: sizes, y: data.losses, mode: "lines", line: { color: "#0072B2" } };
  line.hovertemplate = `%{x:,.3~r} ${data.power} loses %{y:.1f} %<extra></extra>`;
  const xaxis = { title: { text: `size, ${data.power}` }, rangemode: "tozero" };
  const yaxis = { title: { text: "% of its energy" }, rangemode: "tozero" };
  return [{ data: [line], layout: { title: { text: "What a newcomer loses" }, xaxis, yaxis, height: 320, margin } }];
}

function byMonthAndHour(bus, direction) {
  const z = data.least[direction][bus];
  if (!z.flat().some((each) => each !== null)) return [];
  const heat = { type: "heatmap", z, y: data.months, zmin: 0, colorscale: "Viridis", xgap: 1, ygap: 1, hoverongaps: false };
  heat.colorbar = { title: { text: data.power }, thickness: 14 };
  heat.hovertemplate = `%{y}, from %{x}:00: %{z:,.3~r} ${data.power}<extra></extra>`;
  const title = { text: `The least room for ${direction}, by month and hour` };
  const xaxis = { title: { text: "hour of the day, by the snapshots' clock" }, dtick: 2, showgrid: false };
  const yaxis = { autorange: "reversed", type: "category", showgrid: false };
  return [{ data: [heat], layout: { title, xaxis, yaxis, height: 150 + 20 * Math.max(z.length, 3), margin } }];
}

function drawBus(bus) {
  document.getElementById("bus-name").textContent = data.rows[bus][0];
  const body = document.querySelector("#causes tbody");
  body.replaceChildren();
  for (const cells of data.causes[bus]) {
    const row = body.insertRow();
    cells.forEach((cell, at) => Object.assign(row.insertCell(), { textContent: cell, className: at > 1 ? "number" : "" }));
  }
  const heat = Object.keys(data.least).flatMap((direction) => byMonthAndHour(bus, direction));
  draw("bus", [...(data.sizes ? lossBySize(bus) : []), ...heat]);
}

draw("map", data.map);
document.querySelector("#map > div")?.on("plotly_click", (event) => table.pick(event.points[0].pointIndex));
// The first rows are at an infeed, which tells little of the grid.
table.show((sorted) => sorted[sorted.length >> 1]);
