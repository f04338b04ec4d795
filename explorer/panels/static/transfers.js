// Files and text on their way into and out of the page.

const PART_BYTES = 1_000_000

function fromBase64(text) {
  const binary = atob(text), bytes = new Uint8Array(binary.length)
  for (let index = 0; index < binary.length; index++) bytes[index] = binary.charCodeAt(index)
  return bytes
}

function toBase64(blob) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader()
    reader.onload = () => resolve(reader.result.split("base64,")[1] ?? "")
    reader.onerror = () => reject(reader.error)
    reader.readAsDataURL(blob)
  })
}

/** Send a file in parts. `send` resolves once Python has taken a part, to true if it wants the next. */
async function upload(file, send) {
  let offset = 0, isWanted
  do {
    const data = await toBase64(file.slice(offset, offset + PART_BYTES))
    isWanted = await send({name: file.name, size: file.size, offset, data})
    offset += PART_BYTES
  } while (isWanted && offset < file.size)
}

function download(name, blob) {
  const href = URL.createObjectURL(blob)
  Object.assign(document.createElement("a"), {href, download: name}).click()
  setTimeout(() => URL.revokeObjectURL(href), 60_000)
}

/** Copy a box's text. A page that is served over plain HTTP, as in a classroom, has no `navigator.clipboard`. */
function copy(button, box) {
  box.select()
  const isCopied = document.execCommand("copy")
  button.focus()
  button.classList.toggle("copied", isCopied)
  setTimeout(() => button.classList.remove("copied"), 1500)
}

/** The plots under `root` as one light PNG, each where it is on the page. */
function savePicture(root, name) {
  const figures = [...root.querySelectorAll("figure")].filter((each) => each.plot?.view)
  const guests = [...Bokeh.index.all_views()].filter((view) => view.model.type == "Figure" && isWithin(view.el, root.querySelector(".guest")))
  const boxes = [...figures, ...guests.map((view) => view.el)].map((each) => each.getBoundingClientRect())
  const [left, top] = ["left", "top"].map((side) => Math.min(...boxes.map((box) => box[side])))
  const [right, bottom] = ["right", "bottom"].map((side) => Math.max(...boxes.map((box) => box[side])))
  const canvas = Object.assign(make("canvas"), {width: devicePixelRatio * (right - left), height: devicePixelRatio * (bottom - top)})
  const context = canvas.getContext("2d")
  context.scale(devicePixelRatio, devicePixelRatio)
  context.translate(-left, -top)
  context.fillStyle = "white"
  context.fillRect(left, top, right - left, bottom - top)
  for (const view of [...figures.map((each) => each.plot.view), ...guests]) {
    const {x, y, width, height} = view.el.getBoundingClientRect()
    context.drawImage(view.export("png").canvas, x, y, width, height)
  }
  for (const part of root.querySelectorAll(".legend :is(b, em, span, i)")) {
    const {x, y, width, height} = part.getBoundingClientRect(), style = getComputedStyle(part)
    Object.assign(context, {fillStyle: style.color, globalAlpha: style.opacity, font: style.font, textBaseline: "middle"})
    if (part.matches("i")) context.fillRect(x, y, width, height)
    else context.fillText(part.textContent, x, y + height / 2, width)
  }
  canvas.toBlob((blob) => download(name, blob))
}

function isWithin(node, ancestor) {
  while (node && node != ancestor) node = node.parentNode ?? node.host
  return !!node
}
