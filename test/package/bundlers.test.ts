// Each bundle runs in a folder of its own, with no packages beside it but those that are marked as external.
import { mkdtemp, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import path from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { beforeAll, describe, expect, inject, test } from 'vitest';
import { addTo, asTested, createProject, onBrokers, run } from './installation.js';

const BANNER =
  "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);";
const EXTERNAL = ['@platformatic/kafka', '@electric-sql/pglite'];
const INLINED = ['@opentelemetry/api', '@nestjs/common', '@nestjs/core', 'reflect-metadata', 'rxjs', 'pg'];
/** Nest asks for these in a way that fails a build, with jmskit or without. */
const UNUSED_BY_NEST = /^(@nestjs\/(microservices|websockets|platform-express)|class-(validator|transformer))(\/|$)/;

const urls = inject('urls');
const withoutKafka = Object.values(urls).filter((url) => url !== urls.kafka);
const received = (brokers) => 'Mail #1234 received\n'.repeat(brokers.length);
let bare, withPeers, externals;

beforeAll(async () => {
  bare = await createProject('bundled', 'service', ['webpack@5.114.1']);
  withPeers = await createProject('bundled with peers', 'service', [...EXTERNAL, ...INLINED].map(asTested));
  externals = await mkdtemp(path.join(inject('scratch'), 'externals-'));
  await writeFile(path.join(externals, 'package.json'), '{}');
  await addTo(externals, ...(await Promise.all(EXTERNAL.map(asTested))));
});

const newFolder = (parent = inject('scratch')) => mkdtemp(path.join(parent, 'bundle-'));

const withEsbuild = (options) => async (project, entry, folder, external) => {
  const outfile = path.join(folder, options.format === 'esm' ? 'main.mjs' : 'main.cjs');
  const nest = {
    name: 'nest',
    setup: (bundler) =>
      bundler.onResolve({ filter: UNUSED_BY_NEST }, ({ importer }) =>
        importer.includes('@nestjs') ? { external: true } : undefined,
      ),
  };
  const entryPoints = [path.join(project, entry)];
  const shared = { bundle: true, platform: 'node', target: 'node20', logLevel: 'silent', plugins: [nest] };
  const { warnings } = await build({ ...shared, ...options, entryPoints, outfile, external });
  expect(warnings.map(({ text }) => text)).toEqual([]);
  return outfile;
};

/** The program is compiled first, as a loader would do it. */
async function withWebpack(project, entry, folder, external) {
  const compiled = path.join(await newFolder(project), 'main.mjs');
  const entryPoints = [path.join(project, entry)];
  await build({ entryPoints, outfile: compiled, bundle: true, packages: 'external', format: 'esm', target: 'node20' });
  const webpack = promisify(createRequire(path.join(bare, 'package.json'))('webpack'));
  const isExternal = ({ context, request }) =>
    external.includes(request) || (context.includes('@nestjs') && UNUSED_BY_NEST.test(request));
  const stats = await webpack({
    mode: 'production',
    target: 'node20',
    entry: compiled,
    output: { path: folder, filename: 'main.cjs', chunkFilename: '[id].cjs' },
    externals: async (module) => (isExternal(module) ? `commonjs ${module.request}` : undefined),
    // Minifying takes most of a minute, and esbuild's cases cover it.
    optimization: { minimize: inject('full') },
  });
  expect(stats.toJson('errors-only').errors.map(({ message }) => message)).toEqual([]);
  return path.join(folder, 'main.cjs');
}

const outputOf = (bundle, brokers, ...args) =>
  run(process.execPath, [bundle, ...args], path.dirname(bundle), onBrokers(brokers));

describe.each([
  ['esbuild to CommonJS, minified', withEsbuild({ format: 'cjs', minify: true })],
  ['esbuild to an ES module', withEsbuild({ format: 'esm', banner: { js: BANNER } })],
  ['webpack', withWebpack],
])('bundled by %s', (_name, bundle) => {
  test('a program without the optional peers builds, and runs on every broker that needs none', async () => {
    const program = await bundle(bare, 'plain.ts', await newFolder(), []);
    expect(await outputOf(program, withoutKafka)).toBe(received(withoutKafka));
    expect(await outputOf(program, ['kafka://127.0.0.1:1'])).toMatch(/external.*npm install @platformatic\/kafka/);
  });

  test('OpenTelemetry, Nest and pg work from within the bundle, and Kafka and PGlite from beside it', async () => {
    const brokers = [urls.kafka ?? urls.memory];
    const program = await bundle(withPeers, 'peers.ts', await newFolder(externals), EXTERNAL);
    expect((await outputOf(program, brokers)).split('\n')).toEqual([
      'Mail #1234 received',
      '2 spans',
      'Nest has started',
      expect.stringContaining('ECONNREFUSED'),
      '[]',
      '',
    ]);
  });
});

test.each([
  ['CommonJS', { format: 'cjs' }],
  ['an ES module', { format: 'esm', banner: { js: BANNER } }],
])('Kafka and PGlite that are inlined into %s say that they have to be external', async (_format, options) => {
  const program = await withEsbuild(options)(withPeers, 'peers.ts', await newFolder(), []);
  // PGlite also leaves a rejection unhandled, which can end the process afterwards.
  const output = await outputOf(program, ['kafka://127.0.0.1:1']).catch((error) => error.message);
  expect(output).toContain('--external:@platformatic/kafka');
  expect(output).toContain('--external:@electric-sql/pglite');
});

test('an ES bundle without the banner runs the embedded broker, and the error of a driver has the banner', async () => {
  const program = await withEsbuild({ format: 'esm' })(bare, 'plain.ts', await newFolder(), []);
  const closed = ['amqp10', 'stomp', 'rabbitmq', 'hornetq+http'].map((scheme) => `${scheme}://127.0.0.1:1`);
  expect((await outputOf(program, ['memory://', ...closed])).split('\n')).toEqual([
    'Mail #1234 received',
    ...closed.map(() => expect.stringContaining(BANNER)),
    '',
  ]);
});

test.each(['amqp10', 'stomp', 'rabbitmq', 'hornetq-rest'])('so has the error of the subpath %s', async (subpath) => {
  await writeFile(path.join(bare, `${subpath}.ts`), `export * from 'jmskit/${subpath}';`);
  const program = await withEsbuild({ format: 'esm' })(bare, `${subpath}.ts`, await newFolder(), []);
  await expect(outputOf(program, [])).rejects.toThrow(BANNER);
});

test('a minified listener does not start without its overrides, unless the names are kept', async () => {
  const outputWith = async (options) => {
    const bundle = withEsbuild({ format: 'cjs', minify: true, ...options });
    return outputOf(await bundle(bare, 'plain.ts', await newFolder(), []), ['memory://'], 'unnamed');
  };
  expect(await outputWith({})).toContain("{ name: 'BackOffice.price' }");
  expect(await outputWith({ keepNames: true })).toBe('Mail #1234 received\n');
});
