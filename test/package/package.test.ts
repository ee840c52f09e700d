// The package as a user gets it: installed into an empty folder, compiled and run.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { cp, mkdir, readFile, readdir, writeFile } from 'node:fs/promises';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { MAIN_SERVER_NAMES, TARGETS, targetsOn } from '../brokers/catalog.js';
import { BrokerServer } from '../brokers/server.js';
import { addTo, asTested, root, run, tool } from './installation.js';

const servers = new Map();
const tarball = inject('tarball');
const scratch = inject('scratch');

/** A repository of the files as they are now, committed or not. */
async function gitUrl() {
  const copy = path.join(scratch, 'repository');
  const sources = [
    'package.json',
    'package-lock.json',
    'tsconfig.json',
    'tsconfig.build.json',
    '.gitignore',
    'scripts',
    'src',
    'transports',
  ];
  for (const source of sources) await cp(path.join(root, source), path.join(copy, source), { recursive: true });
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid', '-c', 'commit.gpgsign=false'];
  for (const args of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'Snapshot']]) await run('git', args, copy);
  return `git+${pathToFileURL(copy).href}`;
}

// HornetQ's STOMP creates no queue, and has no temporary one for the example's replies.
const isFit = (target) => !TARGETS[target].isVariant && target !== 'hornetq-stomp';
// The others have every driver.
const SERVERS = inject('servers')
  .filter((name) => MAIN_SERVER_NAMES.includes(name))
  .filter((name) => inject('full') || !['classic', 'artemis-rest'].includes(name));
const BROKERS = ['memory', ...SERVERS.flatMap(targetsOn).filter(isFit)];
const on = (target) => ({ BROKER_URL: servers.get(TARGETS[target]?.server)?.url(target) ?? 'memory://' });

beforeAll(async () => {
  for (const name of SERVERS) servers.set(name, await BrokerServer.start(name));
});

afterAll(() => Promise.all([...servers.values()].map((server) => server.dispose())));

test.each(BROKERS)('npm start runs the post office on %s, and exits', async (broker) => {
  expect(await run('npm', ['start', '--silent'], root, on(broker))).toBe(
    'Mail #1234 received\nMail #1234 to US costs $1.80\nMail #1235 received\nMail #1235 to FR costs $1.24\n',
  );
});

test.each(BROKERS.filter((target) => target.includes('rest')))(
  'the XML orders example runs on %s, and exits',
  async (target) => {
    expect((await run(tool('tsx'), ['examples/xml-orders.ts'], root, on(target))).split('\n')).toEqual([
      'Shipped order 1: 2 x ink & quill',
      'Shipped order 2: 500 x envelope',
      'Audited order 1',
      'Audited order 2',
      '',
    ]);
  },
);

test('publint finds nothing', async () => {
  expect(await run(tool('publint'), ['run', tarball, '--strict'], root)).toContain('All good');
});

test('the types resolve', async () => {
  expect(await run(tool('attw'), [tarball, '--no-color'], root)).toContain('jmskit/amqp10');
});

/** The driver's next major version, which needs a newer Node.js than the oldest that jmskit runs on. */
const KAFKA_FOR_NODE_24 = '@platformatic/kafka@2.15.0';

async function node24() {
  const found = await run(
    'npx',
    ['--yes', '-p', 'node@24', 'node', '-p', '`${process.version} ${process.execPath}`'],
    scratch,
  );
  const [, executable] = /^v24\.\S+ (.*)/.exec(found) ?? [];
  if (executable === undefined) throw new Error(`npx gave another Node.js: ${found}`);
  return executable;
}

/** A new project with the package and the README's first screen in it. */
async function install(name, specifier) {
  const folder = path.join(scratch, name);
  await mkdir(folder);
  await writeFile(path.join(folder, 'package.json'), '{ "type": "module" }');
  await addTo(folder, specifier, await asTested('zod'));
  await cp(path.join(import.meta.dirname, 'consumer'), folder, { recursive: true });
  const [, firstScreen] = /```ts\n(.*?)```/s.exec(await readFile(path.join(root, 'README.md'), 'utf8'));
  await writeFile(path.join(folder, 'first-screen.ts'), firstScreen);
  return folder;
}

// npm installs every development dependency to build it.
if (inject('full'))
  test('a git URL installs the same files as the tarball', async () => {
    const installed = path.join(await install('from-git', await gitUrl()), 'node_modules/jmskit');
    await run('tar', ['-xzf', tarball], scratch);
    const contents = async (folder) => {
      const files = (await readdir(path.join(folder, 'dist'), { recursive: true })).filter(path.extname).sort();
      return Promise.all(files.map(async (file) => [file, await readFile(path.join(folder, 'dist', file), 'utf8')]));
    };
    expect(await contents(installed)).toEqual(await contents(path.join(scratch, 'package')));
    expect(await run(process.execPath, ['lazy.mjs'], path.dirname(path.dirname(installed)), { FORCE_COLOR: '0' })).toBe(
      '0\n',
    );
  });

describe('installed from the tarball', () => {
  let folder;
  const compile = (...args) =>
    run(tool('tsc'), ['--strict', '--module', 'nodenext', '--target', 'es2022', ...args], folder);
  const WITH_NODE = ['--types', 'node', '--typeRoots', path.join(root, 'node_modules/@types')];

  beforeAll(async () => {
    folder = await install('from-tarball', tarball);
    await compile(...WITH_NODE, '--outDir', 'standard', 'first-screen.ts', 'listen.cts');
    await compile(
      ...WITH_NODE,
      '--outDir',
      'experimental',
      '--experimentalDecorators',
      '--skipLibCheck',
      'first-screen.ts',
    );
  });

  test.each([[['--declaration', '--exactOptionalPropertyTypes']], [['--experimentalDecorators', '--skipLibCheck']]])(
    'wrong programs do not compile, with the flags %j',
    async (flags) => {
      expect(await compile('--noEmit', ...flags, 'types.ts')).toBe('');
    },
  );

  describe.each([
    ['this Node.js', async () => process.execPath, () => asTested('@platformatic/kafka')],
    ['Node.js 24', node24, async () => KAFKA_FOR_NODE_24],
  ])('on %s', (name, findNode, findKafka) => {
    let node, withPeers, PATH;
    const folderFor = (broker) => (broker === 'kafka' ? withPeers : folder);
    const outputOf = (...args) => promisify(execFile)(node, args, { cwd: folder, timeout: 60_000 });

    beforeAll(async () => {
      node = await findNode();
      PATH = `${path.dirname(node)}${path.delimiter}${process.env.PATH}`;
      withPeers = path.join(scratch, `with peers on ${name}`);
      await cp(folder, withPeers, { recursive: true, verbatimSymlinks: true });
      await addTo(withPeers, await findKafka());
    });

    test.each([
      ...BROKERS.map((broker) => ['standard/first-screen.js', broker]),
      // Each driver has to load under require() too.
      ...BROKERS.map((broker) => ['standard/listen.cjs', broker]),
      ['experimental/first-screen.js', 'memory'],
      ['listen.mjs', 'memory'],
    ])('%s prints its mail on %s, and exits', async (program, broker) => {
      expect(await run(node, [program], folderFor(broker), on(broker))).toBe('Mail #1234 received\n');
    });

    test.each([false, true])(
      'tsx runs the first screen, with experimentalDecorators %s',
      async (experimentalDecorators) => {
        const tsconfig = path.join(folder, `tsconfig.${experimentalDecorators}.json`);
        await writeFile(tsconfig, JSON.stringify({ compilerOptions: { experimentalDecorators } }));
        expect(await run(node, [tool('tsx'), '--tsconfig', tsconfig, 'first-screen.ts'], folder, on('memory'))).toBe(
          'Mail #1234 received\n',
        );
      },
    );

    test('a program that forgets start() or register() is told before it ends', async () => {
      const program = await readFile(path.join(folder, 'standard/first-screen.js'), 'utf8');
      await writeFile(path.join(folder, 'unregistered.js'), program.replace(/^jms\.register.*$/m, ''));
      expect([await outputOf('listen.mjs', 'forget'), await outputOf('unregistered.js')]).toEqual([
        { stdout: '', stderr: expect.stringContaining('await jms.start()') },
        { stdout: '', stderr: expect.stringContaining('jms.register()') },
      ]);
    });

    test('no driver is loaded unless its URL is used, and a delayed message does not hold the process', async () => {
      expect(await run(node, ['lazy.mjs'], withPeers, { FORCE_COLOR: '0' })).toBe('0\n');
    });

    test('import and require give one registry, one transaction, one set of named brokers and one of each class', async () => {
      expect(await run(node, ['mixed.mjs'], folder)).toBe('The same in both\n');
    });

    test('its command line runs through npx', async () => {
      const env = { PATH, ...on(BROKERS.at(-1)) };
      expect(await run('npx', ['--no', 'jmskit', 'doctor'], withPeers, env)).toContain('Connected to');
    });

    test('every subpath loads without the optional peers, and a missing one comes with its install command', async () => {
      expect((await run(node, ['peers.cjs'], folder)).split('\n')).toEqual([
        expect.stringMatching(/Run: npm install @opentelemetry\/api$/),
        expect.stringMatching(/Run: npm install @nestjs\/common @nestjs\/core$/),
        expect.stringMatching(/Run: npm install @platformatic\/kafka\S*$/),
        expect.stringMatching(/Run: npm install @electric-sql\/pglite$/),
        expect.stringMatching(/Run: npm install pg$/),
        '',
      ]);
    });
  });

  test('it brings neither sources nor development tools', () => {
    expect(
      ['jmskit/src', 'jmskit/test', 'typescript', '@nestjs', '@opentelemetry', '@platformatic', 'pg'].filter((name) =>
        existsSync(path.join(folder, 'node_modules', name)),
      ),
    ).toEqual([]);
  });
});
