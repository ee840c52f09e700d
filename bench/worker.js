// Runs one contender in a process of its own, so that its CPU time and memory are its own too.
import { IN_FLIGHT, drive, expectArrivals, payloadsOf } from './load.js';
import { startProfiling } from './profile.js';
import { median, quantile } from './statistics.js';

const { module, ...settings } = JSON.parse(process.argv[2]);
const contender = await (await import(module)).open({ inFlight: IN_FLIGHT, ...settings });
let requesting;

/** Each resolves with its `latencies`, and what to do `afterwards`, outside the time. A contender may bring its own. */
const WORK = {
  async send({ queue, round, count, size, inFlight = settings.inFlight ?? IN_FLIGHT }) {
    const payload = payloadsOf(round, size);
    return { latencies: await drive(count, inFlight, (n) => contender.send(queue, payload(n))) };
  },

  async consume({ queue, round, count }) {
    const { arrived, handle } = expectArrivals(round, count);
    const stop = await contender.consume(queue, handle);
    await arrived;
    return { afterwards: stop };
  },

  async request({ queue, round, count, size }) {
    const payload = payloadsOf(round, size);
    requesting ??= contender.requestReply(queue);
    const request = await requesting;
    const ask = async (n) => {
      if ((await request(payload(n))).n !== n) throw new Error('A reply went astray.');
    };
    return { latencies: await drive(count, settings.pendingRequests ?? 1, ask) };
  },

  ...contender.work,
};

async function measure(task) {
  const stopProfiling = settings.isProfiled ? await startProfiling() : undefined;
  const start = performance.now();
  const cpuBefore = process.cpuUsage();
  const { latencies, afterwards, figures } = (await WORK[task.work](task)) ?? {};
  const elapsed = performance.now() - start;
  const { user, system } = process.cpuUsage(cpuBefore);
  const profile = await stopProfiling?.();
  await afterwards?.();
  return {
    rate: (task.count * 1_000) / elapsed,
    cpu: (user + system) / task.count,
    p50: latencies && median(latencies),
    p99: latencies && quantile(latencies, 0.99),
    memory: process.resourceUsage().maxRSS / 1_024,
    profile,
    ...figures,
  };
}

process.on('message', (task) => void measure(task).then((figures) => process.send(figures)));
process.on('disconnect', () => process.exit());
process.send('ready');
