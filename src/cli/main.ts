#!/usr/bin/env node
import { run } from './program.js';

const interrupt = new AbortController();
// The first signal shuts the command down gracefully. A second one has its default effect.
for (const signal of ['SIGINT', 'SIGTERM'] as const) process.once(signal, () => interrupt.abort());

const { stdin, stdout, stderr, env } = process;
void run(process.argv.slice(2), { stdin, stdout, stderr, env, interrupted: interrupt.signal }).then((exitCode) => {
  process.exitCode = exitCode;
  // A reader that has stopped reading, or a writer that has not closed our input, would keep the process alive.
  stderr.write('', () => process.exit());
});
