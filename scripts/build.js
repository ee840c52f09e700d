// Builds the package into dist.
//
// Node.js and Jest run the CommonJS files, whether a program uses import or require. A process therefore has one copy of
// every class and registry. Bundlers ask for the condition `module`, and get the ES modules in dist/esm for both.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import process from 'node:process';
import ts from 'typescript';

const require = createRequire(import.meta.url);
const root = path.resolve(import.meta.dirname, '..');
const dist = path.join(root, 'dist');
const { version, exports } = require('../package.json');

function write(file, text) {
  mkdirSync(path.dirname(file), { recursive: true });
  writeFileSync(file, text);
}

const transpile = (source, options) =>
  ts.transpileModule(source, { fileName: 'module.js', compilerOptions: { target: ts.ScriptTarget.ES2022, ...options } })
    .outputText;

/** Replaces an ES module that tsc has written by its CommonJS form, and keeps the ES form for bundlers. */
function writeBothFormats(file) {
  const commonJs = path.join(dist, file);
  const esm = path.join(dist, 'esm', file);
  if (file.endsWith('.cjs')) cpSync(commonJs, esm);
  if (!file.endsWith('.js')) return;
  const source = readFileSync(commonJs, 'utf8');
  write(commonJs, transpile(source, { module: ts.ModuleKind.CommonJS }));
  const isCommandLine = file.startsWith(path.join('src', 'cli', path.sep));
  if (!isCommandLine) write(esm, transpile(source, { module: ts.ModuleKind.ES2022, removeComments: true }));
}

/** The names are listed, because `export *` would also pass on what Node.js adds to a CommonJS module. */
function writeImportEntry(entry) {
  const file = path.join(root, entry.import.default);
  const names = Object.keys(require(path.join(root, entry.default)));
  write(file, `import api from './index.js';\n\nexport const { ${names.join(', ')} } = api;\n`);
  write(path.join(root, entry.import.types), "export * from './index.js';\n");
}

rmSync(dist, { recursive: true, force: true });
execFileSync(process.execPath, [require.resolve('typescript/bin/tsc'), '-p', 'tsconfig.build.json'], {
  cwd: root,
  stdio: 'inherit',
});
for (const file of readdirSync(dist, { recursive: true })) writeBothFormats(file);
write(path.join(dist, 'package.json'), JSON.stringify({ type: 'commonjs', version, sideEffects: false }));
write(
  path.join(dist, 'esm/package.json'),
  JSON.stringify({ type: 'module', sideEffects: ['./src/transport/require-check.js'] }),
);
for (const entry of Object.values(exports)) if (entry.import) writeImportEntry(entry);
