// Joins the search box, the map, the tables and the charts, so that each shows what another selects.
// An element is a number, as in content.Elements. Users' text only ever goes into textContent.

function connect({plot, points, links, lit_points, lit_links, tables, charts}) {
  const {names, kinds, rows, views} = JSON.parse(document.getElementById("index").textContent)
  const [search, matches, status] = ["search", "matches", "selected"].map(id => document.getElementById(id))
  const menus = [...document.querySelectorAll(".chart select")]
  const label = element => `${kinds[element]} ${names[element]}`
  const REACH = 10  // pixels from a click within which an element is hit
  const LEAST_VIEW = 1e6 * Math.min(1, 12 / Math.sqrt(names.length))  // shows a hundred elements or so
  const sizes = points.data.size, wholeWidth = plot.x_range.end - plot.x_range.start
  let selecting = false, growth = 1

  function rowsOf(source, elements, columns) {
    const found = [...source.data.element.keys()].filter(row => elements.has(source.data.element[row]))
    return Object.fromEntries(columns.map(column => [column, found.map(row => source.data[column][row])]))
  }

  function select(chosen, {zoom = true, from = null} = {}) {
    const elements = new Set(chosen)
    selecting = true
    lit_points.data = rowsOf(points, elements, ["x", "y"])
    lit_links.data = rowsOf(links, elements, ["xs", "ys"])
    tables.forEach((table, number) => {
      if (table !== from) {
        table.selected.indices = [...rows[number].keys()].filter(row => rows[number][row].some(e => elements.has(e)))
      }
    })
    selecting = false
    views.forEach((ofChart, chart) => {
      const view = ofChart.findIndex(element => elements.has(element))
      if (view >= 0) show(chart, view)
    })
    const more = elements.size > 3 ? ` and ${elements.size - 3} more` : ""
    status.textContent = elements.size ? `Selected: ${[...elements].slice(0, 3).map(label).join(", ")}${more}` : ""
    if (zoom && elements.size) zoomToSelection()
  }

  function zoomToSelection() {
    const ranges = [plot.x_range, plot.y_range], sides = ranges.map(range => range.end - range.start)
    const bounds = [["x", "xs"], ["y", "ys"]].map(([ofPoints, ofLinks]) => {
      const values = [...lit_points.data[ofPoints], ...lit_links.data[ofLinks].flat()].sort((a, b) => a - b)
      return [values[0], values.at(-1)]
    })
    const needed = Math.max(...bounds.map(([low, high], axis) => 1.3 * (high - low) / sides[axis]))
    const factor = Math.max(needed, Math.min(1, LEAST_VIEW / Math.min(...sides)))
    const inSight = bounds.every(([low, high], axis) => ranges[axis].start < low && high < ranges[axis].end)
    if (inSight && factor > 0.5) return
    ranges.forEach((range, axis) => {
      const middle = (bounds[axis][0] + bounds[axis][1]) / 2, half = sides[axis] * factor / 2
      range.have_updated_interactively = true  // or Bokeh would fit the whole network again
      range.setv({start: middle - half, end: middle + half})
    })
  }

  // The dots of a large network are tiny, so they grow as the map is zoomed.
  function resizeDots() {
    const next = Math.max(1, Math.min(3, Math.round(Math.sqrt(wholeWidth / (plot.x_range.end - plot.x_range.start)))))
    if (next === growth) return
    growth = next
    points.data = {...points.data, size: sizes.map(size => Math.max(size, Math.min(size * growth, 11)))}
  }

  function show(chart, view) {
    menus[chart].selectedIndex = view
    charts[chart][0].data = {...charts[chart][1][view].data}
  }

  // Bokeh's own hit test needs a click exactly on a thin pipe or a small dot; this takes the nearest one.
  function nearest(x, y) {
    const pixel = (plot.x_range.end - plot.x_range.start) / plot.inner_width
    let best = {distance: REACH * pixel, elements: []}
    const consider = (distance, element) => { if (distance <= best.distance) best = {distance, elements: [element]} }
    const {element, x: xs, y: ys, size} = points.data
    element.forEach((each, row) => consider(Math.hypot(xs[row] - x, ys[row] - y) - size[row] / 2 * pixel, each))
    links.data.element.forEach((each, row) => {
      const [xs, ys] = [links.data.xs[row], links.data.ys[row]]
      for (let i = 1; i < xs.length; i++) {
        const [dx, dy, px, py] = [xs[i] - xs[i - 1], ys[i] - ys[i - 1], x - xs[i - 1], y - ys[i - 1]]
        const along = Math.max(0, Math.min(1, (px * dx + py * dy) / (dx * dx + dy * dy) || 0))
        consider(Math.hypot(px - along * dx, py - along * dy) + pixel, each)
      }
    })
    return best.elements
  }

  function found() {
    const text = search.value.trim(), lower = text.toLowerCase()
    const rank = element => names[element] === text ? 0 : names[element].toLowerCase() === lower ? 1 : 2
    const all = text ? [...names.keys()].filter(element => names[element].toLowerCase().includes(lower)) : []
    return all.sort((a, b) => rank(a) - rank(b) || names[a].length - names[b].length).slice(0, 6)
  }

  function choose(element) {
    matches.replaceChildren()
    select([element])
  }

  search.oninput = () => {
    const button = element => Object.assign(
      document.createElement("button"), {textContent: label(element), onclick: () => choose(element)})
    matches.replaceChildren(...found().map(button))
    if (search.value.trim() && !matches.children.length) matches.textContent = "No node or link has such an ID."
  }
  search.onkeydown = event => { if (event.key === "Enter" && found().length) choose(found()[0]) }
  menus.forEach((menu, chart) => menu.onchange = () => show(chart, menu.selectedIndex))
  tables.forEach((table, number) => table.selected.properties.indices.change.connect(() => {
    if (!selecting) select([...table.selected.indices].flatMap(row => rows[number][row]), {from: table})
  }))
  plot.x_range.properties.end.change.connect(resizeDots)
  window.selectNear = (x, y) => select(nearest(x, y), {zoom: false})
  document.body.dataset.ready = "yes"
}
