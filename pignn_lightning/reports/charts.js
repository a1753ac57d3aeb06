// A chart of a report: its menu of views, and the words for its times. charts.py gives its data and draws its frame.

// Word a place on the time axis as its date or day, and its time of day.
function dayAndClock(hours) {
  const seconds = Math.round(hours * 3600)
  const midnight = Date.parse(content.first_date ?? "1970-01-01")
  const [date, time] = new Date(midnight + 1000 * seconds).toISOString().split("T")
  const day = content.first_date ? date : `day ${Math.floor(seconds / 86400) + 1}`
  return [day, time.slice(0, seconds % 60 ? 8 : 5)]
}

function unpacked(text) {
  return Array.from(new Float32Array(Uint8Array.from(atob(text), letter => letter.charCodeAt(0)).buffer))
}

const VALUE_FORMAT = new Intl.NumberFormat("en", {maximumSignificantDigits: 5})

// Word a line's value or a band's two ends, for the tooltip.
function valueText(values) {
  return values.every(Number.isFinite) ? values.map(VALUE_FORMAT.format).join(" to ") : "no value"
}

// A value that has a gap on both sides makes no line, so it gets a dot.
function lineThrough(hours, values) {
  const alone = at => !Number.isFinite(values[at - 1]) && !Number.isFinite(values[at + 1])
  return {hours, y: values, dots: values.map((value, at) => alone(at) ? value : NaN)}
}

// Each stretch between gaps is a polygon of its own, and NaN separates them.
function bandBetween(hours, lower, upper) {
  const corners = []
  let stretch = []
  for (let at = 0; at <= hours.length; at++) {
    if (Number.isFinite(lower[at] + upper[at])) {
      stretch.push(at)
    } else if (stretch.length) {
      corners.push(...stretch.map(each => [hours[each], lower[each]]))
      corners.push(...stretch.reverse().map(each => [hours[each], upper[each]]), [NaN, NaN])
      stretch = []
    }
  }
  return {hours: corners.map(([hour]) => hour), y: corners.map(([, y]) => y)}
}

function chartIn(section, {hours, views}, {plot, pointer, shapes}) {
  const menu = section.querySelector("select")
  const time = hours.map(hour => dayAndClock(hour).join(" "))

  function show(view) {
    menu.selectedIndex = view
    const lines = views[view].lines.map(parts => parts.map(unpacked))
    const known = [...hours.keys()].filter(at => lines.some(([values]) => Number.isFinite(values[at])))
    // Bokeh stops fitting an axis to the data once the chart is zoomed. The times stay zoomed if they show anything.
    plot.y_range.have_updated_interactively = false
    if (known.length && !known.some(at => plot.x_range.start <= hours[at] && hours[at] <= plot.x_range.end)) {
      plot.x_range.have_updated_interactively = false
    }
    const height = lines.flat(2).findLast(Number.isFinite) ?? 0
    const data = {hours, time, y: hours.map(() => height)}
    lines.forEach((parts, number) => {
      data[`text${number}`] = hours.map((_, at) => valueText(parts.map(values => values[at])))
      shapes[number].data = parts.length > 1 ? bandBetween(hours, ...parts) : lineThrough(hours, ...parts)
    })
    pointer.data = data
  }

  // Show a view of one of these elements, if there is one: that which begins with `name`, or the first.
  function select(chosen, name) {
    const found = [...views.keys()].filter(view => chosen.has(views[view].element))
    if (found.length) show(found.find(view => name && menu.options[view].text.startsWith(name)) ?? found[0])
  }

  // A browser may restore the menu's choice when its reader comes back to the page.
  menu.onchange = () => show(menu.selectedIndex)
  window.addEventListener("pageshow", menu.onchange)
  show(menu.selectedIndex)
  return {select}
}
