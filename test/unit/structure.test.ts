// ESLint holds the direction between folders. This holds it between files.
import { readFileSync, readdirSync } from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';

const root = path.resolve(import.meta.dirname, '../..');
const files = ['src', 'transports'].flatMap((folder) =>
  readdirSync(path.join(root, folder), { recursive: true })
    .filter((file) => /\.c?ts$/.test(file))
    .map((file) => path.join(folder, file)),
);
const specifiersIn = (file) =>
  Array.from(
    readFileSync(path.join(root, file), 'utf8').matchAll(/(?:\bfrom |^import |\bimport\()'([^']+)'/gm),
    ([, specifier]) => specifier,
  );
const importsOf = (file) =>
  specifiersIn(file)
    .filter((specifier) => specifier.startsWith('.'))
    .map((specifier) => path.join(path.dirname(file), specifier.replace(/js$/, 'ts')));

test('no file imports itself by way of others, not even for types', () => {
  const cycles = [];
  const cleared = new Set();
  const visit = (file, trail) => {
    if (trail.includes(file)) cycles.push([...trail.slice(trail.indexOf(file)), file].join(' -> '));
    else if (!cleared.has(file)) {
      for (const imported of importsOf(file)) visit(imported, [...trail, file]);
      cleared.add(file);
    }
  };
  for (const file of files) visit(file, []);
  expect(cycles).toEqual([]);
});

test('every file is reached from an entry point', () => {
  const { exports, bin } = JSON.parse(readFileSync(path.join(root, 'package.json'), 'utf8'));
  const entries = [bin.jmskit, ...Object.values(exports).flatMap((entry) => entry.default ?? [])];
  const reached = new Set(entries.map((entry) => path.relative('dist', entry).replace(/\.js$/, '.ts')));
  for (const file of reached) for (const imported of importsOf(file)) reached.add(imported);
  expect(files.filter((file) => !reached.has(file) && !file.endsWith('.d.ts'))).toEqual([]);
});

test('every dependency is imported', () => {
  const { dependencies } = JSON.parse(readFileSync(path.join(root, 'package.json'), 'utf8'));
  const imported = files.flatMap(specifiersIn);
  const isImported = (name) => imported.some((specifier) => `${specifier}/`.startsWith(`${name}/`));
  expect(Object.keys(dependencies).filter((name) => !isImported(name))).toEqual([]);
});
