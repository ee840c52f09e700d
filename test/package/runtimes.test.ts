import { describe, expect, inject, test } from 'vitest';
import { addTo, asTested, createProject, onBrokers, run, tool } from './installation.js';

const PEERS = [
  '@platformatic/kafka',
  '@electric-sql/pglite',
  '@opentelemetry/api',
  '@nestjs/common',
  '@nestjs/core',
  'reflect-metadata',
  'rxjs',
  'pg',
];

describe.each([
  ['bun', '1.5.0', ['run']],
  ['deno', '2.9.6', ['run', '--allow-all', '--no-check']],
])('%s %s', (name, version, args) => {
  test('runs a listener class on every broker, with every optional peer, and exits', async () => {
    const folder = await createProject(name, 'service', PEERS.map(asTested));
    await addTo(folder, '--ignore-scripts', `${name}@${version}`);
    // The package's own script puts the executable for this machine in place.
    await run(process.execPath, [name === 'bun' ? 'install.js' : 'install.cjs'], `${folder}/node_modules/${name}`);
    const brokers = Object.values(inject('urls'));
    expect((await run(tool(name, folder), [...args, 'peers.ts'], folder, onBrokers())).split('\n')).toEqual([
      ...brokers.map(() => 'Mail #1234 received'),
      `${2 * brokers.length} spans`,
      'Nest has started',
      expect.stringContaining('ECONNREFUSED'),
      '[]',
      '',
    ]);
  });
});
