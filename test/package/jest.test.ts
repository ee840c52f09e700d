// Jest runs CommonJS in a realm of its own, with its own module system.
import { cp, readFile, writeFile } from 'node:fs/promises';
import path from 'node:path';
import { expect, inject, test } from 'vitest';
import { addTo, asTested, createProject, onBrokers, outputsOf, run, tool } from './installation.js';

const JEST = ['30.5.2', ...(inject('full') ? ['29.7.0'] : [])];

/** Jest fails if a test does, and stays alive if something is left open. */
async function jestIn(folder, args, env) {
  const { stdout, stderr } = await outputsOf(tool('jest', folder), ['--json', '--runInBand', ...args], folder, env);
  expect(stderr).not.toMatch(/did not exit|after the Jest environment|Cannot log after/);
  return JSON.parse(stdout.slice(stdout.lastIndexOf('{"numFailedTestSuites"')));
}

test.each(JEST)('Jest %s without configuration loads every subpath, and uses every transport', async (version) => {
  const peers = ['@platformatic/kafka', '@electric-sql/pglite', '@opentelemetry/api'].map(asTested);
  const folder = await createProject(`jest ${version}`, 'jest', [`jest@${version}`, ...peers]);
  expect(await jestIn(folder, [], onBrokers())).toMatchObject({ numPassedTestSuites: 2, numPendingTests: 0 });
});

/** Generates the project as `nest new` does. Its linter and its command line would double the time of the install. */
async function generateNestProject() {
  const generator = ['@nestjs/schematics@11.1.0', '@angular-devkit/schematics-cli@19.2.27', 'typescript@5.9.3'];
  const parent = await createProject('nest', 'nest', generator);
  await run(tool('schematics', parent), ['@nestjs/schematics:application', '--name=app', '--no-dry-run'], parent);
  const folder = path.join(inject('scratch'), 'nest app');
  await cp(path.join(parent, 'app'), folder, { recursive: true });
  await cp(path.join(import.meta.dirname, 'projects/nest'), folder, { recursive: true });
  const manifest = JSON.parse(await readFile(path.join(folder, 'package.json'), 'utf8'));
  const needed = Object.entries(manifest.devDependencies).filter(
    ([name]) => !/eslint|prettier|globals|ts-loader|@nestjs\/(cli|schematics)/.test(name),
  );
  await writeFile(
    path.join(folder, 'package.json'),
    JSON.stringify({ ...manifest, devDependencies: Object.fromEntries(needed) }),
  );
  return folder;
}

test('a Nest 11 project passes its generated tests with JmsModule, and one on the test broker', async () => {
  const folder = await generateNestProject();
  const validation = await Promise.all(['class-validator', 'class-transformer'].map(asTested));
  await addTo(folder, '--ignore-scripts', inject('tarball'), '@nestjs/terminus@11.1.1', ...validation);
  const env = { BROKER_URL: 'memory://' };
  expect(await run(tool('tsc', folder), ['--noEmit', '--incremental', 'false'], folder)).toBe('');
  expect(await jestIn(folder, [], env)).toMatchObject({ numPassedTests: 1 });
  expect(await jestIn(folder, ['--config', 'test/jest-e2e.json'], env)).toMatchObject({ numPassedTests: 2 });
});
