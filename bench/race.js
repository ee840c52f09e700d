import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { summarize } from './statistics.js';

const TASK_TIMEOUT = 120_000;

export const newQueueName = () => `bench.${randomUUID()}`;

/** A contender in its process. A message that never comes shows as a timeout. */
export async function startContender({ name, module, flags = [], ...settings }) {
  const argument = JSON.stringify({ module: new URL(module, import.meta.url).href, ...settings });
  const child = fork(new URL('worker.js', import.meta.url), [argument], { execArgv: flags });
  const ended = once(child, 'exit');
  const answer = async () => {
    const [message] = await Promise.race([
      once(child, 'message', { signal: AbortSignal.timeout(TASK_TIMEOUT) }).catch(() => {
        throw new Error(`${name} did not finish within ${TASK_TIMEOUT} ms.`);
      }),
      ended.then(() => Promise.reject(new Error(`${name} has ended.`))),
    ]);
    return message;
  };
  const stop = async () => {
    if (child.connected) child.disconnect();
    await ended;
  };
  await answer().catch((error) => stop().then(() => Promise.reject(error)));
  const run = (task) => {
    child.send(task);
    return answer();
  };
  return { run, stop };
}

/**
 * Gives each contender the same `steps` in each round, and changes who goes first. `prepare` creates a contender's
 * queue. Resolves with each contender's name and its figures for each step, over the rounds after the warm-up.
 */
export async function race({ contenders, steps, size = 1_024, prepare, rounds, warmUp }) {
  const entries = [];
  try {
    for (const contender of contenders) {
      const queue = newQueueName();
      for (const suffix of new Set(Object.values(steps).map((step) => step.suffix ?? '')))
        await prepare?.(queue + suffix, contender);
      entries.push({
        name: contender.name,
        queue,
        samples: [],
        ...(await startContender({ ...contender, queue, size })),
      });
    }
    for (let round = 0; round < warmUp + rounds; round++) {
      const first = round % entries.length;
      for (const { queue, run, samples } of [...entries.slice(first), ...entries.slice(0, first)]) {
        const sample = {};
        for (const [step, { suffix = '', ...task }] of Object.entries(steps))
          sample[step] = await run({ work: step, ...task, queue: queue + suffix, round, size });
        if (round >= warmUp) samples.push(sample);
      }
    }
  } finally {
    await Promise.all(entries.map(({ stop }) => stop()));
  }
  return entries.map(({ name, samples }) => ({
    name,
    ...Object.fromEntries(Object.keys(steps).map((step) => [step, summarize(samples.map((sample) => sample[step]))])),
  }));
}
