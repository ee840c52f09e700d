import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { range } from '../../support/async.js';
import { recordingClient, unique } from '../../support/clients.js';
import { reach, url } from '../../support/target.js';
import { traits } from '../../support/traits.js';
import { watchful } from '../setting.js';

test(
  'a connection outlasts three idle minutes, and a long drain with quick heartbeats',
  { timeout: 600_000 },
  async () => {
    const queue = unique();
    const count = traits.burst(50_000);
    const seen = new Set();
    const idle = recordingClient(reach(url));
    const draining = recordingClient(reach(watchful(url, 1_000)));
    idle.listen(unique(), () => undefined);
    await idle.start();
    await idle.template.convertAndSend(queue, -1);
    await setTimeout(180_000);

    for (let sent = 0; sent < count; sent += 500)
      await Promise.all(range(500).map((n) => idle.template.convertAndSend(queue, sent + n)));
    draining.listen(queue, (n) => void seen.add(n), { concurrency: 10, prefetch: 1_000 });
    await draining.start();
    await expect.poll(() => seen.size, { timeout: 300_000 }).toBe(count + 1);
    for (const { events } of [idle, draining])
      expect(events).toMatchObject({ connected: [{}], disconnected: [], listenerError: [] });
  },
);
