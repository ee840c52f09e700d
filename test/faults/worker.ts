import { spawn } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { inject, onTestFinished } from 'vitest';

/** Runs one of the roles in a process of its own, and adds what that prints to `history`. */
export function startWorker(settings, history) {
  const child = spawn(process.execPath, [
    ...(settings.flags ?? []),
    path.join(inject('compiled'), `dist/test/${settings.program ?? 'faults/roles'}.js`),
    JSON.stringify(settings),
  ]);
  onTestFinished(() => void child.kill('SIGKILL'));
  let errors = '';
  child.stderr.on('data', (chunk) => {
    if (process.env.JMSKIT_BROKER_LOG) process.stderr.write(chunk);
    else errors += chunk;
  });
  child.stdin.on('error', () => undefined);
  const ended = once(child, 'close').then(([code, signal]) => ({ code, signal, errors }));
  const started = new Promise((resolve, reject) => {
    createInterface({ input: child.stdout }).on('line', (line) => {
      const event = JSON.parse(line);
      if (event.type === 'started') resolve();
      else history.push(event);
    });
    void ended.then(({ signal }) => (signal ? resolve() : reject(new Error(`The ${settings.role} ended: ${errors}`))));
  });
  return {
    started,
    ended,
    tell: (line) => child.stdin.write(`${line}\n`),
    kill() {
      child.kill('SIGKILL');
      return ended;
    },
    /** The worker has to exit by itself, which an open handle would prevent. */
    close() {
      child.stdin.end();
      return ended;
    },
  };
}

/** An unhandled rejection would give another code, and a warning would be printed. */
export const CLEAN_EXIT = { code: 0, signal: null, errors: '' };
