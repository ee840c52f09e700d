// The programs that the fault suite runs in child processes. Each prints its history, and closes when its input ends.
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';
import { SendError, createJms } from '../../src/index.js';

const { role, url, queue, ...settings } = JSON.parse(process.argv[2]);
// On Linux a pipe is written at once, so a line that is recorded outlasts SIGKILL.
const record = (event) => process.stdout.write(`${JSON.stringify(event)}\n`);
const log = (line) => process.env.JMSKIT_BROKER_LOG && console.error(line);
const jms = createJms({ url, logger: { warn: log, error: log }, reconnect: { initialDelay: 20, maxDelay: 250 } });
const input = createInterface({ input: process.stdin });
const inputEnded = once(input, 'close');

const PADDING = 'é🦆'.repeat(20);
const RETRY = { maxAttempts: 2, initialDelay: 1 };

/** Some messages always fail, and some at first. */
function work({ n, padding }, attempt) {
  if (padding !== PADDING) record({ type: 'handled', n: `${n}, damaged` });
  if (n % 97 === 0 || (n % 13 === 0 && attempt === 1)) throw new Error('on purpose');
}

async function sendOne(n) {
  // Some have so little time that faults make them fail.
  const timeout = n % 5 === 0 ? 1_000 : 60_000;
  try {
    await jms.template.convertAndSend(queue, { n, padding: PADDING }, { timeout });
    return { outcome: 'confirmed' };
  } catch (error) {
    if (error instanceof SendError) return { outcome: error.outcome, reason: error.message };
    throw error;
  }
}

async function sendTogether(numbers) {
  try {
    await jms.transaction(async () => {
      for (const n of numbers) await jms.template.convertAndSend(queue, { n, padding: PADDING });
    });
    return { outcome: 'confirmed' };
  } catch (error) {
    return { outcome: error.code === 'TRANSACTION_IN_DOUBT' ? 'unknown' : 'failed', reason: error.message };
  }
}

const ROLES = {
  /** Each line of input says how many messages may have been confirmed. */
  async producer() {
    const progress = Object.assign(new EventEmitter().setMaxListeners(0), { allowed: 0, taken: 0, next: 0 });
    input.on('line', (line) => {
      progress.allowed = Number(line);
      progress.emit('allowed');
    });
    await jms.start();
    const lane = async (size) => {
      while (progress.taken < settings.messages) {
        if (progress.taken >= progress.allowed) {
          await once(progress, 'allowed');
          continue;
        }
        const numbers = Array.from({ length: size }, (_, index) => progress.next + index + 1);
        progress.next += size;
        progress.taken += size;
        const { outcome, reason } = await (size > 1 ? sendTogether(numbers) : sendOne(numbers[0]));
        record({ type: 'sent', numbers, outcome, reason });
        if (outcome === 'confirmed') continue;
        await setTimeout(50);
        progress.taken -= size;
      }
    };
    const sizes = [...Array.from({ length: 30 }, () => 1), ...(settings.transacts ? [3, 3] : [])];
    void Promise.all(sizes.map(lane)).then(() => record({ type: 'finished' }));
  },

  async consumer() {
    const handle = (payload, { attempt }) => {
      work(payload, attempt);
      record({ type: 'handled', n: payload.n });
    };
    jms.listen(queue, handle, { concurrency: 8, retry: RETRY });
    await jms.start();
  },

  async batchConsumer() {
    const handle = (payloads, { attempt }) => {
      for (const payload of payloads) work(payload, attempt);
      for (const { n } of payloads) record({ type: 'handled', n });
    };
    jms.listen(queue, handle, { batch: { size: 5, maxWait: 20 }, concurrency: 2, retry: RETRY });
    await jms.start();
  },

  /** What it has done shows only in its outputs. */
  async relay() {
    const handle = async (payload, { attempt }) => {
      const output = { type: 'relayed', n: payload.n, transaction: randomUUID(), parts: 2 };
      await jms.template.convertAndSend(settings.outputs, { ...output, part: 0 });
      work(payload, attempt);
      await jms.template.convertAndSend(settings.outputs, { ...output, part: 1 });
    };
    jms.listen(queue, handle, { transacted: true, concurrency: 2, retry: RETRY });
    await jms.start();
  },

  /** Shares a queue with others of its kind. With `outputs`, it relays in a transaction. */
  async member() {
    const { outputs, name } = settings;
    const handle = async (n, { message: { partition } }) => {
      if (outputs) await jms.template.convertAndSend(outputs, n);
      await setTimeout(n % 3);
      record({ type: 'handled', n, name, partition });
    };
    jms.listen(queue, handle, outputs ? { transacted: true } : { concurrency: 4 });
    await jms.start();
  },

  /** Sends 1,000 messages of 10 kB a second once it is told to, and records its memory each second. */
  async flood() {
    await jms.start();
    jms.on('connected', () => record({ type: 'reconnected' }));
    void once(input, 'line').then(async () => {
      const sends = [];
      for (let tick = 0, n = 0; tick < settings.seconds * 10; tick++) {
        for (const end = n + 100; n < end; n++) {
          const numbers = [n];
          const tell = (error) => record({ type: 'sent', numbers, outcome: error?.outcome, code: error?.code });
          sends.push(jms.template.convertAndSend(queue, `${n} `.padEnd(10_000, 'x')).then(() => tell(), tell));
        }
        await setTimeout(100);
        if (tick % 10 !== 9) continue;
        globalThis.gc();
        record({ type: 'memory', bytes: process.memoryUsage().heapUsed + process.memoryUsage().external });
      }
      await Promise.all(sends);
      record({ type: 'finished' });
    });
  },

  /** Dies of the text `fatal`, and blocks its thread once for a number. */
  async victim() {
    let hasBlocked = false;
    const handle = async (payload) => {
      record({ type: 'began', payload });
      await setTimeout(5);
      if (payload === 'fatal') process.kill(process.pid, 'SIGKILL');
      if (payload === 'failing') throw new Error('on purpose');
      if (typeof payload === 'number' && !hasBlocked) {
        hasBlocked = true;
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, payload);
      }
      record({ type: 'handled', payload });
    };
    jms.listen(queue, handle, settings.listener);
    jms.on('deadLetter', () => record({ type: 'deadLettered' }));
    jms.on('disconnected', ({ error }) => record({ type: 'disconnected', text: error.message }));
    await jms.start();
  },
};

await ROLES[role]();
record({ type: 'started' });
await inputEnded;
await jms.close();
