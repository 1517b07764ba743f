// Draws one slice of a coefficient function from the numbers in the page. Without it the grid of slices shows.
(() => {
  "use strict";
  const FULL = 32767, DOTS = 26;

  function unpack(text) {
    const bytes = new DataView(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
    return Float32Array.from({ length: bytes.byteLength / 2 }, (_, k) => {
      const whole = bytes.getInt16(2 * k, true);
      return whole < -FULL ? NaN : whole / FULL;
    });
  }

  // For each pixel along an axis: the grid cell that holds it, and how far into that cell it lies.
  function locate(points, pixels) {
    let cell = 0;
    return Array.from({ length: pixels }, (_, k) => {
      const at = (k + 0.5) / pixels;
      while (cell < points.length - 2 && points[cell + 1] < at) cell++;
      return [cell, (at - points[cell]) / (points[cell + 1] - points[cell])];
    });
  }

  function painter(canvas, data) {
    const context = canvas.getContext("2d", { willReadFrequently: true });
    const size = canvas.width, image = context.createImageData(size, size);
    const [xs, ys] = data.points.map((points) => locate(points, size));
    const height = data.points[1].length, area = data.points[0].length * height;
    const values = unpack(data.values), clearance = unpack(data.clearance), field = new Float32Array(size * size);
    const colours = data.colours.map((hex) => [1, 3, 5].map((k) => parseInt(hex.slice(k, k + 2), 16)));

    function interpolate(numbers, frame) {
      for (let row = 0, pixel = 0; row < size; row++) {
        const [j, v] = ys[size - 1 - row];
        for (let column = 0; column < size; column++, pixel++) {
          const k = frame * area + xs[column][0] * height + j, u = xs[column][1];
          field[pixel] = (1 - u) * ((1 - v) * numbers[k] + v * numbers[k + 1])
            + u * ((1 - v) * numbers[k + height] + v * numbers[k + height + 1]);
        }
      }
    }

    return (frame) => {
      interpolate(values, frame);
      field.forEach((value, pixel) => {
        const band = Math.min(Math.floor((value + 1) / 2 * colours.length), colours.length - 1);
        const colour = Number.isNaN(value) ? [201, 206, 212] : colours[Math.max(band, 0)];
        for (let k = 0; k < 4; k++) image.data[4 * pixel + k] = k < 3 ? colour[k] : 255;
      });
      context.putImageData(image, 0, 0);
      interpolate(clearance, frame);
      context.fillStyle = "#1f2933";
      const step = size / DOTS;
      for (let y = 0; y < size - 1; y++) {
        for (let x = 0; x < size - 1; x++) {
          const here = field[y * size + x];
          const edge = here * field[y * size + x + 1] < 0 || here * field[(y + 1) * size + x] < 0;
          if (edge) context.fillRect(x, y, 1.5, 1.5);
          if (here > 0 && x % step === step / 2 && y % step === step / 2) context.fillRect(x - 1, y - 1, 2.5, 2.5);
        }
      }
    };
  }

  for (const player of document.querySelectorAll(".player")) {
    const data = JSON.parse(player.querySelector("script").textContent);
    const canvas = player.querySelector("canvas"), paint = painter(canvas, data), grid = player.nextElementSibling;
    const sliders = [...player.querySelectorAll("input")], outputs = player.querySelectorAll("output");
    const play = player.querySelector(".play"), all = player.querySelector(".all");
    let timer = null;

    const update = () => {
      const names = sliders.map((slider, k) => data.names[k][slider.value]);
      sliders.forEach((slider, k) => slider.setAttribute("aria-valuetext", outputs[k].textContent = names[k]));
      canvas.setAttribute("aria-label", `${canvas.dataset.name}, at ${names.join(", ")}`);
      paint(sliders.reduce((frame, slider, k) => frame * data.names[k].length + Number(slider.value), 0));
    };
    const advance = () => {
      const slider = sliders.at(-1);
      slider.value = (Number(slider.value) + 1) % (Number(slider.max) + 1);
      update();
    };
    const run = (on) => {
      clearInterval(timer);
      timer = on ? setInterval(advance, 6000 / Math.max(data.names.at(-1).length, 8)) : null;
      play.textContent = on ? "Pause" : "Play";
    };

    for (const slider of sliders) slider.addEventListener("input", () => { run(false); update(); });
    play.addEventListener("click", () => run(timer === null));
    all.addEventListener("click", () => all.setAttribute("aria-expanded", !grid.classList.toggle("folded")));
    update();
    grid.classList.add("folded");
    player.hidden = false;
  }
})();
