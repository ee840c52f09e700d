import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { race } from './race.js';
import { median } from './statistics.js';

const RACED = 200_000;
const SIZES = [100_000, 1_000_000];

/** The rates of the job and of the loop, and the job's peak memory in new processes. */
export async function importPayments(database, plan) {
  const folder = await mkdtemp(path.join(tmpdir(), 'jmskit-bench-'));
  const job = { name: 'jmskit', module: 'contenders/payments.js', database };

  async function stepsFor(count) {
    const file = path.join(folder, `${count}.csv`);
    const rows = Array.from(
      { length: count },
      (_, n) => `${n},payer ${n % 997},payee ${n % 991},${n % 5_000}.${10 + (n % 90)}\n`,
    );
    await writeFile(file, `id,payer,payee,amount\n${rows.join('')}`);
    return { load: { file, count }, empty: { count } };
  }

  async function peakWith(count) {
    const steps = await stepsFor(count);
    const peaks = [];
    while (peaks.length < 3)
      peaks.push((await race({ rounds: 1, warmUp: 0, contenders: [job], steps }))[0].load.memory);
    return median(peaks);
  }

  try {
    const contenders = [job, { ...job, name: 'csv-parse and multi-row inserts', isByHand: true }];
    const rates = await race({ ...plan, contenders, steps: await stepsFor(RACED) });
    const figures = [await peakWith(SIZES[0]), await peakWith(SIZES[1])];
    return { rates, growth: [{ what: 'rows, peak memory', sizes: SIZES, unit: 'MiB', figures }] };
  } finally {
    await rm(folder, { recursive: true });
  }
}
