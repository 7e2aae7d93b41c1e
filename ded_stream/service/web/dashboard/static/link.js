// The WebSocket to the service. It reconnects by itself, and asks for one frame at a time.

const SILENCE_MS = 6000; // The service sends twice per second, so this much silence is a dead link.
const RETRY_MS = 1000;

/** A binary message: a header's length, the header as JSON, then the bytes that it describes. */
function unpack(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const message = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  let offset = 4 + length;
  if (message.kind === "file") return { ...message, bytes: new Uint8Array(buffer, offset) };
  for (const [name, count] of Object.entries(message.arrays)) {
    message[name] = new Float32Array(buffer, offset, count);
    offset += 4 * count;
  }
  return message;
}

/** `handlers` has `open`, `close`, and a function for each kind of message. Returns `send`. */
export function connect(handlers) {
  let socket, watchdog;

  function open() {
    const url = new URL("live", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    socket = new WebSocket(url);
    socket.binaryType = "arraybuffer";
    socket.onopen = handlers.open;
    socket.onclose = drop;
    socket.onmessage = ({ data }) => {
      expect(SILENCE_MS);
      const message = typeof data === "string" ? JSON.parse(data) : unpack(data);
      // On a slow network nothing else arrives until a large frame has: allow it 20 kB/s.
      if (message.kind === "sending") expect(SILENCE_MS + message.bytes / 20);
      else handlers[message.kind](message);
    };
    expect(SILENCE_MS);
  }

  function expect(milliseconds) {
    clearTimeout(watchdog);
    watchdog = setTimeout(drop, milliseconds);
  }

  function drop() {
    clearTimeout(watchdog);
    socket.onopen = socket.onclose = socket.onmessage = null;
    socket.close();
    handlers.close();
    setTimeout(open, RETRY_MS);
  }

  open();
  return (request) => socket.readyState === WebSocket.OPEN && socket.send(JSON.stringify(request));
}
