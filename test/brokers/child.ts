import { spawn, type ChildProcess } from 'node:child_process';
import { on, once } from 'node:events';

const START_TIMEOUT = 90_000;
const STOP_TIMEOUT = 20_000;

// The set is global because Vitest loads this file afresh for each project.
const CHILDREN = Symbol.for('jmskit.children');
globalThis[CHILDREN] ??= killedAtExit();
const running: Set<ChildProcess> = globalThis[CHILDREN];

function killedAtExit() {
  const children = new Set<ChildProcess>();
  process.on('exit', () => children.forEach((child) => child.kill('SIGKILL')));
  return children;
}

/** A program that says when it is ready, and stops when its standard input ends or at `stopSignal`. */
export class Child {
  readonly process;
  readonly ready: Promise<void>;
  readonly #stopSignal;

  constructor({ command, args, env, ready, stopSignal, user }, cwd?: string) {
    this.process = spawn(command, args, { cwd, ...user, env: { ...process.env, ...env } });
    this.#stopSignal = stopSignal;
    running.add(this.process.on('exit', () => running.delete(this.process)));
    let log = '';
    let timer: NodeJS.Timeout | undefined;
    this.ready = new Promise<void>((resolve, reject) => {
      const fail = (why: string) => reject(new Error(`${command} ${why}:\n${log}`));
      const read = (chunk: Buffer) => {
        log += chunk.toString();
        if (process.env.JMSKIT_BROKER_LOG) process.stderr.write(chunk);
        if (log.includes(ready)) resolve();
        log = log.slice(-8000);
      };
      this.process.stdout.on('data', read);
      this.process.stderr.on('data', read);
      this.process.stdin.on('error', () => undefined);
      this.process.on('error', reject).on('exit', () => fail('ended before it was ready'));
      timer = setTimeout(() => fail('did not start in time'), START_TIMEOUT);
    }).finally(() => clearTimeout(timer));
  }

  /** Writes a line to its standard input, and resolves when it has printed `answer`. */
  async ask(line: string, answer: string) {
    const chunks = on(this.process.stdout, 'data', { signal: AbortSignal.timeout(STOP_TIMEOUT) });
    this.process.stdin.write(`${line}\n`);
    let printed = '';
    for await (const [chunk] of chunks) {
      printed += chunk;
      if (printed.includes(answer)) return;
    }
  }

  stop() {
    return this.#end(() => (this.#stopSignal ? this.process.kill(this.#stopSignal) : this.process.stdin.end()));
  }

  kill() {
    return this.#end(() => this.process.kill('SIGKILL'));
  }

  async #end(ask: () => void) {
    const { pid, exitCode, signalCode } = this.process;
    if (pid === undefined || exitCode !== null || signalCode !== null) return;
    const exited = once(this.process, 'exit');
    const timer = setTimeout(() => this.process.kill('SIGKILL'), STOP_TIMEOUT);
    ask();
    await exited;
    clearTimeout(timer);
  }
}
