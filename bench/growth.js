// What ten times as much costs.
import { newQueueName, race, startContender } from './race.js';
import { median } from './statistics.js';

const BACKLOGS = [20_000, 200_000];
const BACKLOG_ROUNDS = 3;
const COUNT = 5_000;

const CROWDS = [
  { what: 'listeners', setting: 'listeners', sizes: [10, 100], module: 'crowded', work: 'pass' },
  { what: 'groups', setting: 'groups', sizes: [100, 1_000], module: 'crowded', work: 'pass' },
  { what: 'pending requests', setting: 'pendingRequests', sizes: [100, 1_000], module: 'jmskit', work: 'request' },
];

const microseconds = (results, step) => results.map((result) => 1e6 / result[step].rate);

export async function timeWithCrowds(url, plan) {
  const rows = [];
  for (const { what, setting, sizes, module, work } of CROWDS) {
    const contenders = sizes.map((size) => ({ name: what, module: `contenders/${module}.js`, url, [setting]: size }));
    const results = await race({ ...plan, contenders, steps: { [work]: { count: COUNT } } });
    rows.push({ what, sizes, unit: 'µs', figures: microseconds(results, work) });
  }
  return rows;
}

export async function timeWithDepth(plan) {
  const sizes = [100_000, 1_000_000];
  const task = { count: 10_000 };
  const contenders = sizes.map((depth) => ({ name: 'The deep queue', module: 'contenders/deep-queue.js', depth }));
  const results = await race({
    ...plan,
    contenders,
    steps: { send: task, receive: task, sendWanted: task, select: task },
  });
  const steps = { send: 'sending', receive: 'receiving', select: 'receiving by selector' };
  return Object.entries(steps).map(([step, name]) => ({
    what: `queued messages, ${name}`,
    sizes,
    unit: 'µs',
    figures: microseconds(results, step),
  }));
}

/** A peak cannot be reset, so each round has a new consumer process. */
export async function memoryWithBacklog(url) {
  const runOnce = async (task) => {
    const { run, stop } = await startContender({ name: 'jmskit', module: 'contenders/jmskit.js', url });
    return run(task).finally(stop);
  };
  const peaks = BACKLOGS.map(() => []);
  for (let round = 0; round < BACKLOG_ROUNDS; round++) {
    for (const [index, count] of BACKLOGS.entries()) {
      const task = { queue: newQueueName(), round, count, size: 1_024 };
      await runOnce({ ...task, work: 'send' });
      peaks[index].push((await runOnce({ ...task, work: 'consume' })).memory);
    }
  }
  return [{ what: 'backlog, peak memory', sizes: BACKLOGS, unit: 'MiB', figures: peaks.map(median) }];
}
