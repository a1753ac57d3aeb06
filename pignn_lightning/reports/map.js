// The map of a report: lighting up what is selected, and finding what is clicked. map.py draws it.

const REACH = 10  // pixels from a click within which an element is hit

// `onChoice` is called with the element that is clicked, in a list that is empty if there is none.
function mapOf({plot, points, links, lit_points, lit_links}, onChoice) {
  const LEAST_VIEW = 1e6 * Math.min(1, 12 / Math.sqrt(content.names.length))  // shows a hundred elements or so
  const sizes = points.data.size
  const wholeWidth = plot.x_range.end - plot.x_range.start
  let growth = 1

  function rowsOf(source, elements, columns) {
    const found = [...source.data.element.keys()].filter(row => elements.has(source.data.element[row]))
    return Object.fromEntries(columns.map(column => [column, found.map(row => source.data[column][row])]))
  }

  function select(elements, zoom) {
    lit_points.data = rowsOf(points, elements, ["x", "y"])
    lit_links.data = rowsOf(links, elements, ["xs", "ys"])
    if (zoom && elements.size) zoomToSelection()
  }

  function zoomToSelection() {
    const ranges = [plot.x_range, plot.y_range]
    const sides = ranges.map(range => range.end - range.start)
    const bounds = [["x", "xs"], ["y", "ys"]].map(([ofPoints, ofLinks]) => {
      const values = [...lit_points.data[ofPoints], ...lit_links.data[ofLinks].flat()].sort((a, b) => a - b)
      return [values[0], values.at(-1)]
    })
    const needed = Math.max(...bounds.map(([low, high], axis) => 1.3 * (high - low) / sides[axis]))
    const factor = Math.max(needed, Math.min(1, LEAST_VIEW / Math.min(...sides)))
    const inSight = bounds.every(([low, high], axis) => ranges[axis].start < low && high < ranges[axis].end)
    if (inSight && factor > 0.5) return
    ranges.forEach((range, axis) => {
      const middle = (bounds[axis][0] + bounds[axis][1]) / 2
      const half = sides[axis] * factor / 2
      range.have_updated_interactively = true  // Otherwise Bokeh would fit the whole network again.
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

  plot.x_range.properties.end.change.connect(resizeDots)
  window.selectNear = (x, y) => onChoice(nearest(x, y))
  return {select}
}
