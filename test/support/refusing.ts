/** Wraps a transport, so that a send fails with whatever error `refusalOf(destination, message)` returns. */
export function refusingSends(transport, refusalOf) {
  return {
    async connect(options, deadline) {
      const connection = await transport.connect(options, deadline);
      const openSession = async (mode) => {
        const real = await connection.openSession(mode);
        return {
          send(destination, message, ...rest) {
            const refusal = refusalOf(destination, message);
            return refusal ? Promise.reject(refusal) : real.send(destination, message, ...rest);
          },
          subscribe: (subscribing) => real.subscribe(subscribing),
          browse: (queue, selector) => real.browse(queue, selector),
          commit: (received) => real.commit(received),
          rollback: () => real.rollback(),
          close: () => real.close(),
        };
      };
      return { ...connection, openSession };
    },
  };
}
