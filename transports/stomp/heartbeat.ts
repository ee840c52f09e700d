import type { Socket } from 'node:net';
import { MAX_TIMER_DELAY, watchForSilence } from '../../src/transport/toolkit.js';

/** HornetQ disconnects a client that has been silent for a minute, whatever interval was negotiated. */
const MAX_SEND_INTERVAL = 60_000;
/** If the server asks for more frequent heartbeats than the client offered, it gets them down to this interval. */
const MIN_SEND_INTERVAL = 1_000;

/**
 * Sends heartbeats as negotiated by the server's `heart-beat` header, and calls `onSilence` when the server's own stop
 * arriving. Returns a function that stops both timers.
 */
export function startHeartbeat(
  socket: Socket,
  clientInterval: number,
  serverHeader: string,
  onSilence: () => void,
): () => void {
  const [sends = 0, expects = 0] = serverHeader.split(',').map((text) => Number(text) || 0);
  const agreed = (interval: number) =>
    clientInterval > 0 && interval > 0 ? Math.min(Math.max(clientInterval, interval), MAX_TIMER_DELAY) : 0;
  // Artemis enforces the interval that it asks for, even if that is shorter than the negotiated one.
  const sendInterval = Math.min(Math.max(expects, Math.min(clientInterval, MIN_SEND_INTERVAL)), MAX_SEND_INTERVAL);
  // Heartbeats are sent well before they are due, because Classic allows no grace period.
  const timer = agreed(expects) > 0 ? setInterval(() => socket.write('\n'), sendInterval / 3) : undefined;
  const stopWatching = agreed(sends) > 0 ? watchForSilence(socket, agreed(sends) / 2, 5, onSilence) : undefined;
  return () => {
    clearInterval(timer);
    stopWatching?.();
  };
}
