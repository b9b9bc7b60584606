"use strict";
// The replay player. Users' text reaches the page only through textContent and fillText.
(() => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("replay-data").textContent);
  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;
  const causes = new Int8Array(bytes(data.causes));
  const servers = new Int16Array(bytes(data.servers));
  const fixes = new Int16Array(bytes(data.fixes));
  const tracks = new Int16Array(bytes(data.tracks));
  const blocked = new Uint8Array(bytes(data.terrain ? data.terrain.blocked : ""));
  const loads = new Int8Array(bytes(data.loads ? data.loads.percent : ""));
  const relief = new Image();
  const userCount = data.users.length;
  const frameCount = servers.length / userCount;
  const ABSENT = -1, IDLE = 1, NO_FIX = -32768;
  const INK = "#22262c", GREY = "#8a8f98", BLUE = "#0072b2", PURPLE = "#7b3294", PINK = "#e7298a";
  const TRAIL_FRAMES = 30;
  const SERVICE = ["#d55e00", "#e69f00", "#009e73"];
  const canvas = byId("replay-map"), pen = canvas.getContext("2d");
  const slider = byId("slider"), speed = byId("speed"), playButton = byId("play");
  let time = 0, playing = false, lastTick = 0, animation = 0, view, firstScale, pointer = null, dragged = null, labels = [], latestEvent = null;

  const metres = (code) => 0.01 * Math.sinh(code / 1500);
  const screen = (x, y) => [canvas.clientWidth / 2 + (x - view.x) * view.scale, canvas.clientHeight / 2 - (y - view.y) * view.scale];

  function clock(seconds) {
    // The start is given as if in UTC, so that the reader's own zone does not shift it.
    if (data.start) return new Date(Date.parse(data.start) + 1000 * seconds).toUTCString().replace(/,| \d{4}| GMT/g, "");
    const whole = Math.floor(seconds), two = (value) => String(value).padStart(2, "0");
    const hours = data.duration >= 3600 ? Math.floor(whole / 3600) + ":" : "";
    return hours + two(Math.floor(whole / 60) % 60) + ":" + two(whole % 60);
  }

  // Rows start with a time. Returns the interpolated row, and the row at which its leg ends.
  function along(rows, moment) {
    let low = 0, high = rows.length - 1;
    if (moment <= rows[0][0]) return [rows[0], 0];
    if (moment >= rows[high][0]) return [rows[high], high];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (rows[middle][0] <= moment) low = middle; else high = middle;
    }
    const share = (moment - rows[low][0]) / (rows[high][0] - rows[low][0]);
    return [rows[low].map((value, column) => value + share * (rows[high][column] - value)), high];
  }

  const userPlace = (user, moment) => (data.paths[user] ? along(data.paths[user], moment)[0].slice(1) : data.userPlaces[user]);

  function resetView() {
    const [[west, south], [east, north]] = data.view;
    const scale = Math.min(canvas.clientWidth / (east - west), canvas.clientHeight / (north - south));
    view = { x: (west + east) / 2, y: (south + north) / 2, scale };
    firstScale = scale;
  }

  function path(points, closed) {
    pen.beginPath();
    points.forEach((point) => pen.lineTo(...point));
    if (closed) pen.closePath();
  }

  function write(text, x, y, colour) {
    pen.strokeStyle = "#ffffffb0";
    pen.lineWidth = 3;
    pen.strokeText(text, x, y);
    pen.fillStyle = colour;
    pen.fillText(text, x, y);
  }

  // Names are drawn last, the most important first, and only where there is room.
  const label = (text, x, y, colour) => labels.push([text.length > 28 ? text.slice(0, 21) + "…" + text.slice(-6) : text, x, y, colour]);

  function drawLabels() {
    const taken = [];
    for (const [text, wantedX, y, colour] of labels.reverse()) {
      const half = pen.measureText(text).width / 2 + 2, x = Math.max(half, Math.min(canvas.clientWidth - half, wantedX));
      const isOnMap = wantedX > 0 && wantedX < canvas.clientWidth && y > 10 && y < canvas.clientHeight - 2;
      if (!isOnMap || taken.some(([otherX, otherY, other]) => Math.abs(x - otherX) < half + other && Math.abs(y - otherY) < 12)) continue;
      taken.push([x, y, half]);
      write(text, x, y, colour);
    }
  }

  function star(x, y, size, colour, isFilled) {
    const corner = (number) => [(number % 2 ? 0.42 : 1) * size, (number * Math.PI) / 5];
    path(Array.from({ length: 10 }, (_, number) => corner(number)).map(([far, turn]) => [x + far * Math.sin(turn), y - far * Math.cos(turn)]), true);
    pen.fillStyle = isFilled ? colour : "#fff";
    pen.strokeStyle = isFilled ? "#fff" : colour;
    pen.lineWidth = isFilled ? 0.7 : 1.5;
    pen.fill();
    pen.stroke();
  }

  function outline(lines, colour, width, closed) {
    pen.strokeStyle = colour;
    pen.lineWidth = width;
    for (const line of lines) {
      path(line.map((corner) => screen(...corner)), closed);
      pen.stroke();
    }
  }

  function cross(x, y, size, colour, width) {
    pen.strokeStyle = colour;
    pen.lineWidth = width;
    for (const side of [-1, 1]) {
      path([[x - size, y - side * size], [x + size, y + side * size]]);
      pen.stroke();
    }
  }

  function drawGround() {
    if (relief.naturalWidth) {
      const [[west, south], [east, north]] = data.terrain.corners;
      pen.drawImage(relief, ...screen(west, north), (east - west) * view.scale, (north - south) * view.scale);
    }
    outline(data.areas, "#cc79a7", 2, true);
    pen.lineWidth = 1;
    pen.fillStyle = "#d55e0018";
    pen.strokeStyle = "#d55e0088";
    for (const zone of data.zones) {
      path(zone.map((corner) => screen(...corner)), true);
      pen.fill();
      pen.stroke();
    }
    const [x, y] = screen(...data.base);
    pen.strokeStyle = GREY;
    pen.strokeRect(x - 7, y - 7, 14, 14);
    write("H", x, y + 4, GREY);
    const length = 10 ** Math.floor(Math.log10(220 / view.scale)), bottom = canvas.clientHeight - 14;
    pen.strokeStyle = INK;
    pen.lineWidth = 1;
    path([[24, bottom], [24 + length * view.scale, bottom]]);
    pen.stroke();
    write(length + " m", 24 + (length * view.scale) / 2, bottom - 5, INK);
  }

  function drawStation(station, [x, y], marks) {
    const up = station.flips.filter((moment) => moment <= time).length % 2 === 0;
    pen.fillStyle = up ? INK : "#c9ccd1";
    path([[x, y - 9], [x + 8, y + 6], [x - 8, y + 6]], true);
    pen.fill();
    if (!up) cross(x, y, 8, SERVICE[0], 2);
    if (data.stations.length <= 30) label(station.id + (up ? "" : " (down)"), x, y - 13, up ? INK : SERVICE[0]);
    marks.push([x, y, `Mast ${station.id}: ${up ? "up" : "down"}`]);
    return up;
  }

  function drawUav(uav, [[, east, north, height, battery], leg], marks) {
    const [x, y] = screen(east, north), lost = uav.lost !== null && time >= uav.lost, aloft = height > 0 && !lost;
    const charge = data.battery ? battery / data.battery : null;
    const state = lost ? "lost" : aloft || time < uav.track[leg][0] ? uav.phases[leg] : "ground";
    star(x, y, aloft || lost ? 10 : 5, lost ? SERVICE[0] : aloft ? BLUE : GREY, !lost);
    if ((aloft || lost) && data.uavs.length <= 40) label(uav.id + (lost ? " (lost)" : ""), x, y - 12, lost ? SERVICE[0] : BLUE);
    if (aloft && charge !== null) {
      pen.fillStyle = "#d9dce1";
      pen.fillRect(x - 11, y + 9, 22, 4);
      pen.fillStyle = SERVICE[charge > 0.4 ? 2 : charge > 0.2 ? 1 : 0];
      pen.fillRect(x - 11, y + 9, 22 * charge, 4);
    }
    const level = charge === null ? "" : `, battery ${Math.round(100 * charge)} %`;
    marks.push([x, y, `UAV ${uav.id}: ${state}, ${Math.round(height)} m up${level}`]);
    return aloft;
  }

  // Rings would bury the map if they are huge, or among many users until it is zoomed in.
  const isWorthDrawing = (radius) => (userCount <= 300 || (view.scale > 2 * firstScale && radius * view.scale > 4)) && radius * view.scale < 250 / Math.sqrt(userCount) + 8;

  // Where the track put a user in a frame, and its 95 % radius; null before it has started.
  function trackPoint(user, frame) {
    const start = 3 * (frame * userCount + user);
    if (!tracks.length || tracks[start] === NO_FIX) return null;
    const [east, north, radius] = Array.from(tracks.subarray(start, start + 3), metres);
    const [trueEast, trueNorth] = userPlace(user, data.firstFrame + frame * data.frameStep);
    return { place: screen(trueEast + east, trueNorth + north), radius, off: Math.hypot(east, north) };
  }

  function drawTrack(user, frame) {
    const now = trackPoint(user, frame);
    if (!now) return "";
    pen.strokeStyle = PINK;
    pen.lineWidth = 1.5;
    if (isWorthDrawing(now.radius)) {
      pen.beginPath();
      pen.arc(...now.place, now.radius * view.scale, 0, 2 * Math.PI);
      pen.stroke();
    }
    if (data.paths[user]) {
      const frames = Array.from({ length: Math.min(frame + 1, TRAIL_FRAMES) }, (_, back) => trackPoint(user, frame - back));
      path(frames.filter(Boolean).map((point) => point.place));
      pen.stroke();
    }
    return `; track ${now.off.toPrecision(2)} m off, stated within ${now.radius.toPrecision(2)} m`;
  }

  const frameNow = () => Math.max(0, Math.min(frameCount - 1, Math.floor((time - data.firstFrame) / data.frameStep + 1e-9)));
  const cellName = (cell) => (data.stations[cell] || data.uavs[cell - data.stations.length]).id;

  function disc([x, y], radius, colour) {
    pen.fillStyle = colour;
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
  }

  function drawLink(place, cellPlace, isBlocked) {
    pen.lineWidth = 1;
    pen.strokeStyle = isBlocked ? SERVICE[0] + "c0" : (data.terrain ? INK : GREY) + "40";
    pen.setLineDash(isBlocked ? [4, 3] : []);
    path([place, cellPlace]);
    pen.stroke();
    pen.setLineDash([]);
  }

  const isBlockedAt = (cell) => (blocked[cell >> 3] >> (cell & 7)) & 1;

  // A line for each of a few users. Many take their cell's tint, and get lines while the pointer is on that cell.
  function drawMembership(cells) {
    const first = frameNow() * userCount, radius = Math.max(3, Math.min(9, 45 / userCount ** 0.28)), inUse = new Set();
    const members = data.users.map((_, user) => [user, servers[first + user]]).filter(([user, server]) => server >= 0 && causes[2 * (first + user)] !== ABSENT);
    for (const [user, server] of data.tints.length ? members : []) {
      disc(screen(...userPlace(user, time)), radius, data.tints[server]);
      inUse.add(server);
    }
    const isPointedAt = ([x, y]) => pointer && Math.hypot(x - pointer[0], y - pointer[1]) < 16;
    for (const [user, server] of members) {
      if (!data.tints.length || isPointedAt(cells[server])) drawLink(screen(...userPlace(user, time)), cells[server], isBlockedAt(first + user));
    }
    return inUse;
  }

  // 2 for all that they asked for, 1 for a part, 0 for nothing.
  function serviceLevel(user, hasRate, hasFix) {
    const asked = [[data.asksForRate[user], hasRate], [data.asksForFix[user], hasFix]].filter(([asks]) => asks);
    return asked.every(([, has]) => has) ? 2 : Number(asked.some(([, has]) => has));
  }

  function drawUser(x, y, size, level) {
    if (level === 2) return disc([x, y], size * 0.8, SERVICE[2]);
    if (level === 0 && size < 3) return cross(x, y, size, "#a52a00", 1.3);
    if (level === 0) {
      cross(x, y, size, INK, size * 0.6 + 1.2);
      return cross(x, y, size - 0.4, SERVICE[0], size * 0.6);
    }
    path([[0, -1.3], [1.3, 0], [0, 1.3], [-1.3, 0]].map(([right, down]) => [x + right * size, y + down * size]), true);
    pen.fillStyle = SERVICE[1];
    pen.strokeStyle = INK;
    pen.lineWidth = 0.6;
    pen.fill();
    pen.stroke();
  }

  function drawUsers(marks) {
    const frame = frameNow();
    const frameTime = data.firstFrame + frame * data.frameStep, size = userCount > 300 ? 2.5 : 4.5;
    const totals = { present: 0, rate: 0, fix: 0 };
    for (let user = 0; user < userCount; user++) {
      const cell = frame * userCount + user, rateCause = causes[2 * cell], fixCause = causes[2 * cell + 1];
      if (rateCause === ABSENT) continue;
      const hasRate = rateCause <= IDLE, hasFix = fixCause === 0;
      const [x, y] = screen(...userPlace(user, time));
      const isBlocked = isBlockedAt(cell);
      totals.present++;
      totals.rate += hasRate;
      totals.fix += hasFix;
      drawUser(x, y, size, serviceLevel(user, hasRate, hasFix));
      pen.lineWidth = 1;
      let fixText = hasFix ? "good" : data.causeNames[fixCause] || "not asked for";
      if (fixes[5 * cell] !== NO_FIX) {
        const [east, north, major, minor] = Array.from(fixes.subarray(5 * cell, 5 * cell + 4), metres);
        const [trueEast, trueNorth] = userPlace(user, frameTime), [fixX, fixY] = screen(trueEast + east, trueNorth + north);
        if (fixes[5 * cell + 2] !== NO_FIX && isWorthDrawing(major)) {
          pen.strokeStyle = pen.fillStyle = PURPLE;
          pen.beginPath();
          pen.ellipse(fixX, fixY, major * view.scale, minor * view.scale, -fixes[5 * cell + 4] / 1e4, 0, 2 * Math.PI);
          pen.stroke();
          pen.fillRect(fixX - 1, fixY - 1, 2, 2);
        }
        fixText += `, ${Math.hypot(east, north).toPrecision(2)} m off`;
      }
      fixText += drawTrack(user, frame);
      if (userCount <= 25 || view.scale > 4 * firstScale) label(data.users[user], x, y + 17, "#5f6670");
      const server = servers[cell] >= 0 ? `, on ${cellName(servers[cell])}` : "";
      marks.push([x, y, `${data.users[user]}${server}: rate ${data.causeNames[rateCause] || "good"}${isBlocked ? " (link blocked)" : ""}; fix ${fixText}`]);
    }
    return totals;
  }

  // Returns how many cells have no path.
  function drawBackhaul(cells) {
    const now = data.backhaul.filter(([, , start, end]) => start <= time && (time < end || end >= data.duration));
    pen.lineWidth = 2.5;
    for (const [cell, uplink] of now) {
      pen.strokeStyle = uplink === null ? SERVICE[0] : PURPLE + "b0";
      pen.setLineDash(uplink === null ? [3, 3] : []);
      if (uplink === null) {
        pen.beginPath();
        pen.arc(...cells[cell], 13, 0, 2 * Math.PI);
      } else {
        path([cells[cell], uplink < 0 ? screen(...data.base) : cells[uplink]]);
      }
      pen.stroke();
    }
    pen.setLineDash([]);
    return now.filter(([, uplink]) => uplink === null).length;
  }

  // A ring round each shared cell, as full as its time is. Returns a sentence for the status line.
  function drawLoads(cells, marks) {
    if (!data.loads) return "";
    const frame = Math.min(data.loads.waiting.length - 1, Math.floor(time / data.frameStep + 1e-9));
    const percents = loads.subarray(frame * cells.length, (frame + 1) * cells.length);
    pen.lineWidth = 3;
    percents.forEach((percent, cell) => {
      if (percent < 0) return;
      for (const [share, colour] of [[1, "#d9dce1"], [percent / 100, SERVICE[percent < 80 ? 2 : percent < 97 ? 1 : 0]]]) {
        pen.strokeStyle = colour;
        pen.beginPath();
        pen.arc(...cells[cell], 17, -Math.PI / 2, 2 * Math.PI * (share - 0.25));
        pen.stroke();
      }
      marks[marks.length - cells.length + cell][2] += `; ${percent} % of its time in use`;
    });
    const waiting = data.loads.waiting[frame], delay = data.loads.delays[frame];
    return (
      ` Busiest cell: ${Math.max(0, ...percents)} % full. Waiting: ${Math.round(waiting / 1000).toLocaleString("en")} kB.` +
      (delay ? ` Median delay: ${delay} s.` : "")
    );
  }

  // Only the list scrolls, and only when another event becomes the latest.
  function followEvents() {
    const latest = data.events.findLastIndex(([moment]) => moment <= time), list = byId("events");
    if (latest === latestEvent) return;
    latestEvent = latest;
    eventButtons.forEach((button, index) => {
      button.classList.toggle("past", index <= latest);
      button.classList.toggle("now", index === latest);
    });
    list.scrollTop = latest < 0 ? 0 : eventButtons[latest].offsetTop - list.clientHeight / 2;
  }

  function draw() {
    const ratio = window.devicePixelRatio || 1, marks = [];
    canvas.width = canvas.clientWidth * ratio;
    canvas.height = canvas.clientHeight * ratio;
    pen.scale(ratio, ratio);
    pen.font = "11px system-ui, sans-serif";
    pen.textAlign = "center";
    labels = [];
    drawGround();
    const states = data.uavs.map((uav) => along(uav.track, time));
    const cells = [...data.stations.map(({ x, y }) => screen(x, y)), ...states.map(([row]) => screen(row[1], row[2]))];
    const inUse = drawMembership(cells);
    outline(data.outlines, "#6b5f4e", 0.7, false);
    const pathless = drawBackhaul(cells);
    const { present, rate, fix } = drawUsers(marks);
    inUse.forEach((cell) => disc(cells[cell], 13, data.tints[cell]));
    const up = data.stations.filter((station, index) => drawStation(station, cells[index], marks)).length;
    const aloft = data.uavs.filter((uav, index) => drawUav(uav, states[index], marks)).length;
    const load = drawLoads(cells, marks);
    drawLabels();
    slider.value = time;
    byId("clock").textContent = clock(time);
    byId("status").textContent =
      `Of ${present} users, ${rate} have their rate${fix || data.asksForFix.includes(1) ? ` and ${fix} a good fix` : ""}. UAVs in the air: ${aloft}. Masts up: ${up} of ${data.stations.length}.` +
      (pathless ? ` Cells without a path, in dashed rings: ${pathless}.` : "") +
      load;
    followEvents();
    const away = ([x, y]) => (pointer ? Math.hypot(x - pointer[0], y - pointer[1]) : Infinity);
    const nearest = marks.reduce((best, mark) => (away(mark) < away(best) ? mark : best), [Infinity, Infinity]);
    byId("hover").textContent = away(nearest) < 16 ? nearest[2] : "Point at a user, UAV or mast for its state.";
  }

  function seek(moment) {
    time = Math.max(0, Math.min(data.duration, moment));
    draw();
  }

  function tick(now) {
    seek(time + (Math.max(0, now - lastTick) / 1000) * Number(speed.value));
    lastTick = now;
    if (time >= data.duration) setPlaying(false); else animation = requestAnimationFrame(tick);
  }

  function setPlaying(wanted) {
    playing = wanted;
    playButton.textContent = playing ? "Pause" : "Play";
    cancelAnimationFrame(animation);
    if (!playing) return;
    if (time >= data.duration) time = 0;
    lastTick = performance.now();
    animation = requestAnimationFrame(tick);
  }

  function zoom(event, factor) {
    const right = event.offsetX - canvas.clientWidth / 2, up = canvas.clientHeight / 2 - event.offsetY;
    const scale = Math.max(1e-5, Math.min(200, view.scale * factor)), shift = 1 / view.scale - 1 / scale;
    view = { x: view.x + right * shift, y: view.y + up * shift, scale };
  }

  const eventButtons = data.events.map(([moment, entity, event, detail]) => {
    const button = document.createElement("button");
    button.type = "button";
    button.textContent = `${clock(moment)} ${entity}: ${event.replaceAll("_", " ")}${detail ? " · " + detail : ""}`;
    button.classList.toggle("alarm", ["station_down", "uav_down", "battery_low", "relief_lost", "relief_late", "no_spare", "out_of_range", "no_route", "path_lost"].includes(event));
    button.addEventListener("click", () => seek(moment));
    byId("events").appendChild(document.createElement("li")).appendChild(button);
    return button;
  });

  playButton.addEventListener("click", () => setPlaying(!playing));
  slider.addEventListener("input", () => seek(Number(slider.value)));
  canvas.addEventListener("pointerdown", (event) => (dragged = [event.offsetX, event.offsetY]));
  window.addEventListener("pointerup", () => (dragged = null));
  canvas.addEventListener("pointermove", (event) => {
    pointer = [event.offsetX, event.offsetY];
    if (dragged) {
      view.x -= (pointer[0] - dragged[0]) / view.scale;
      view.y += (pointer[1] - dragged[1]) / view.scale;
      dragged = pointer;
    }
    draw();
  });
  canvas.addEventListener("dblclick", (event) => {
    if (event.shiftKey) resetView(); else zoom(event, 2);
    draw();
  });
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // A plain wheel scrolls the page.
    event.preventDefault();
    zoom(event, Math.exp(-event.deltaY / 300));
    draw();
  }, { passive: false });
  window.addEventListener("resize", () => { resetView(); draw(); });

  relief.addEventListener("load", draw);
  if (data.terrain) relief.src = data.terrain.picture;
  speed.value = data.duration > 43200 ? "1000" : data.duration > 7200 ? "300" : data.duration > 1500 ? "60" : "20";
  resetView();
  draw();
})();
