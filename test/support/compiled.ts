// The sources as Node.js runs them. Through vitest's own loader they take twice the processor time.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, readdir, rename, rm, stat, writeFile } from 'node:fs/promises';
import path from 'node:path';
import { build } from 'esbuild';

const root = path.resolve(import.meta.dirname, '../..');
/** Within node_modules, from where the drivers can be found, and which vitest leaves alone. */
const cache = path.join(root, 'node_modules/.cache/jmskit');
const FOLDERS = ['src', 'transports', 'examples'];
/** What tests run in processes of their own. */
const PROGRAMS = ['test/faults/roles.ts', 'test/outbox/bank.ts'];
const KEEP_FOR = 6 * 3_600_000;

/** The compiled files are ES modules, so each subpath keeps only its default file. */
async function writeManifests(folder) {
  const manifest = JSON.parse(await readFile(path.join(root, 'package.json'), 'utf8'));
  const entries = Object.entries(manifest.exports).map(([subpath, entry]) => [
    subpath,
    { default: entry.default ?? entry },
  ]);
  const text = JSON.stringify({ ...manifest, exports: Object.fromEntries(entries) });
  await writeFile(path.join(folder, 'package.json'), text);
  // As in the build, dist has a manifest too. The examples in it find the package by that one.
  await writeFile(path.join(folder, 'dist/package.json'), text.replaceAll('./dist/', './'));
}

/** Resolves with a folder that holds the package: its package.json, and every file compiled into `dist`. */
export async function compile() {
  const listed = await Promise.all(
    FOLDERS.map(async (folder) =>
      (await readdir(path.join(root, folder), { recursive: true })).map((file) => path.join(folder, file)),
    ),
  );
  const files = [...listed.flat().filter((file) => /(?<!\.d)\.c?ts$/.test(file)), ...PROGRAMS]
    .map((file) => path.join(root, file))
    .sort();
  const hash = createHash('sha256').update(files.join());
  for (const file of [...files, path.join(root, 'package.json')]) hash.update(await readFile(file));
  const target = path.join(cache, hash.digest('hex').slice(0, 16));
  if (existsSync(target)) return target;

  await mkdir(cache, { recursive: true });
  for (const old of (await readdir(cache)).map((name) => path.join(cache, name))) {
    if (Date.now() - (await stat(old)).mtimeMs > KEEP_FOR) await rm(old, { recursive: true, force: true });
  }
  const draft = await mkdtemp(`${target}.draft-`);
  const shared = { outbase: root, outdir: path.join(draft, 'dist'), target: 'node20' };
  await build({ ...shared, entryPoints: files.filter((file) => file.endsWith('.ts')), format: 'esm' });
  const commonJs = files.filter((file) => file.endsWith('.cts'));
  await build({ ...shared, entryPoints: commonJs, format: 'cjs', outExtension: { '.js': '.cjs' } });
  await writeManifests(draft);
  await rename(draft, target).catch(() => rm(draft, { recursive: true }));
  return target;
}

/** A Vite plugin that leads the tests' imports of the package, and of its files, into that folder. */
export async function importFrom(folder: string) {
  const { exports } = JSON.parse(await readFile(path.join(root, 'package.json'), 'utf8'));
  return {
    name: 'jmskit-compiled',
    enforce: 'pre',
    resolveId(id: string) {
      const entry = /^jmskit(?:\/|$)/.test(id) ? exports[id.replace('jmskit', '.')].default : undefined;
      const [, file] = /^(?:\.\.\/)+((?:src|transports)\/.*\.js)$/.exec(id) ?? [];
      return entry ? path.join(folder, entry) : file && path.join(folder, 'dist', file);
    },
  };
}
