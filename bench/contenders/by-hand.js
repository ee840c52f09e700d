// What the hand-written contenders have in common.

/** Makes the writes of one tick leave as one. */
export function gatherWrites(socket) {
  const write = socket.write.bind(socket);
  socket.write = (...args) => {
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    return write(...args);
  };
}

export const callback = (call) =>
  new Promise((resolve, reject) => call((error, result) => (error ? reject(error) : resolve(result))));

/** Matches replies to requests. `send` gets the payload and its correlation id. */
export function correlating(send) {
  const pending = new Map();
  let last = 0;
  return {
    async request(payload) {
      last++;
      const id = String(last);
      const reply = new Promise((resolve) => pending.set(id, resolve));
      await send(payload, id);
      return reply;
    },
    answer(id, payload) {
      pending.get(id)(payload);
      pending.delete(id);
    },
  };
}
