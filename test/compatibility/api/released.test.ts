// The build against each release, whose folder is named for its commit.
import { readFileSync, readdirSync } from 'node:fs';
import path from 'node:path';
import { describe, expect, test } from 'vitest';
import { reportOf, surfaceOf } from '../../package/surface.js';
import { breakingChanges } from './breaking-changes.js';
import { breakingCommandChanges, describeCommandLine } from './command-line.js';
import { compile, root } from './compile.js';

const releases = readdirSync(import.meta.dirname).filter((name) => /^[\da-f]{7}$/.test(name));

describe.each(releases)('compared with %s', (release) => {
  const folder = path.join(import.meta.dirname, release);
  const read = (name) => readFileSync(path.join(folder, name), 'utf8');

  test('the API has lost nothing, and asks for nothing more', () => {
    expect(breakingChanges(read('api-report.md'), reportOf(surfaceOf(root)))).toEqual([]);
  });

  test('the programs of that release still compile', () => {
    const programs = readdirSync(folder).filter((name) => name.endsWith('.ts.txt'));
    const { errors } = compile(
      Object.fromEntries(programs.map((name) => [name.replace('.ts.txt', '.mts'), read(name)])),
    );
    expect(programs).not.toEqual([]);
    expect(errors).toEqual([]);
  });

  test('the command line has every command, argument and flag', async () => {
    const released = JSON.parse(read('command-line.json'));
    expect(breakingCommandChanges(released, await describeCommandLine(root))).toEqual([]);
  });
});
