import { spawn } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { inject, onTestFinished } from 'vitest';
import { run } from '../../src/cli/program.js';

function recorder(isTTY = false) {
  const stream = Object.assign(new PassThrough(), { isTTY });
  const chunks = [];
  stream.on('data', (chunk) => chunks.push(chunk));
  return { stream, bytes: () => Buffer.concat(chunks) };
}

/** Runs the command line in this process. `input` is a string, bytes, or an array of chunks. */
export function startCli(parameters, { env = {}, input = [], isTTY = false } = {}) {
  const stdout = recorder();
  const stderr = recorder();
  const interrupt = new AbortController();
  const stdin = Object.assign(Readable.from([input].flat().map((chunk) => Buffer.from(chunk))), { isTTY });
  onTestFinished(() => interrupt.abort());
  const io = { stdin, stdout: stdout.stream, stderr: stderr.stream, env, interrupted: interrupt.signal };
  const printed = () => ({ out: stdout.bytes().toString(), err: stderr.bytes().toString() });
  return {
    printed,
    bytes: stdout.bytes,
    interrupt: () => interrupt.abort(),
    ended: run(parameters, io).then((status) => ({ status, ...printed() })),
  };
}

export const jsonLines = (text) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));

/** Runs it as a process of its own, whose output nobody reads yet. */
export function spawnCli(parameters, env) {
  const child = spawn(process.execPath, [path.join(inject('compiled'), 'dist/src/cli/main.js'), ...parameters], {
    env,
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  let errors = '';
  child.stderr.on('data', (chunk) => {
    errors += chunk;
  });
  return { child, errors: () => errors, exited: once(child, 'exit').then(([code, signal]) => code ?? signal) };
}
