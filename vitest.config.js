import { existsSync, readdirSync } from 'node:fs';
import process from 'node:process';
import { defineConfig, mergeConfig } from 'vitest/config';
import { availableServers, reportMissing } from './test/brokers/availability.ts';
import { MAIN_SERVER_NAMES, SERVERS, TARGETS, urlVariable } from './test/brokers/catalog.ts';
import { compile, importFrom } from './test/support/compiled.ts';

const compiled = await compile();
const plugins = [await importFrom(compiled)];
const { servers, missing, hasPostgres } = await availableServers(process.env);

const project = (name, include, options) => ({ extends: true, test: { name, include, ...options } });
const suite = (folder) => `test/${folder}/*.test.ts`;
const CONFORMANCE = suite('conformance');
const OWN_SUITES = {
  amqp10: 'amqp10',
  stomp: 'stomp',
  rabbitmq: 'rabbitmq',
  'hornetq+http': 'hornetq-rest',
  kafka: 'kafka',
};
const globalSetup = 'test/brokers/global-setup.ts';

/** Classic's second connector differs from the first only in how it converts messages. */
const isConverting = (target) => target === 'classic-amqp-jms';

/** A REST server gives a dead client's message back only after a timeout, which `nothing-lost` shortens on its own broker. */
const excludedFrom = (target) => (TARGETS[target].scheme === 'hornetq+http' ? ['test/faults/crashes.test.ts'] : []);

const FULL_ONLY = ['test/kafka/cluster.test.ts', 'test/package/runtimes.test.ts'];

/** Spring Kafka has none of JMS's kinds of message, so it has cases of its own. */
const interopFor = (target) => `test/interop/spring${target === 'kafka' ? '-kafka' : ''}.test.ts`;

/** Each version of the stored formats has a folder, with samples for the targets that existed then. */
const storedFormatsFor = (target) =>
  readdirSync(`${import.meta.dirname}/test/compatibility`)
    .map((folder) => `test/compatibility/${folder}`)
    .filter((folder) =>
      existsSync(`${import.meta.dirname}/${folder}/samples/${target.replace('rabbitmq-3', 'rabbitmq')}.json`),
    )
    .map((folder) => `${folder}/brokers.test.ts`);

/** The examples' queues have fixed names, so they run over one protocol of a server. */
const RUNS_EXAMPLES = ['artemis-amqp', 'rabbitmq'];

/**
 * Other projects have the transports of these, and their servers or a close relative. So that CI ends in time, they leave
 * faults and tools to `npm run test:full`, and the slowest two run only what a server's conversions can break.
 */
const SECONDARY = ['classic-stomp', 'hornetq-stomp', 'rabbitmq-quorum'];
const BRIEFEST = ['classic-amqp-jms', 'artemis-rest'];
const CONVERSION = ['exported', 'round-trip'].map((name) => `test/conformance/${name}.test.ts`);

/** An additional server gets the conformance suite, which `npm test` trims, and the cases in the folder with its name. */
function additionalProject(target, server, isFull) {
  const folder = server.endsWith('-locked') ? 'locked' : `servers/${target}`;
  const routing = target.endsWith('-rabbitmq') ? ['test/conformance/unroutable.test.ts'] : [];
  return project(target, [...(isFull ? [CONFORMANCE] : [...CONVERSION, ...routing]), suite(folder)], {
    globalSetup,
    provide: { target },
  });
}

/** A broker of your own gets the conformance suite alone, as the others need the harness's settings and ports. */
function targetProjects([target, { server, scheme, isVariant, hasJavaPeer }], isFull) {
  const isOwn = Boolean(process.env[urlVariable(target)]);
  if (!isOwn && !servers.includes(server)) return [];
  const { isAdditional, isFullOnly } = SERVERS[server];
  if (!isOwn && isFullOnly && !isFull) return [];
  if (!isOwn && isAdditional && !isFullOnly) return [additionalProject(target, server, isFull)];
  const isBriefest = !isFull && !isOwn && BRIEFEST.includes(target);
  const isBrief = isBriefest || (!isFull && SECONDARY.includes(target));
  const folders = [
    ...(isVariant || isBriefest ? [] : [OWN_SUITES[scheme]]),
    ...(isVariant || isBrief ? [] : ['network', 'operations']),
    ...(isConverting(target) || isBrief ? [] : ['faults']),
    ...(RUNS_EXAMPLES.includes(target) ? ['examples'] : []),
  ];
  const conformance = isBriefest ? CONVERSION : [CONFORMANCE];
  const interop = hasJavaPeer && servers.includes('artemis') ? [interopFor(target)] : [];
  const include = [...conformance, ...(isOwn ? [] : [...folders.map(suite), ...interop, ...storedFormatsFor(target)])];
  return [
    project(target, include, {
      globalSetup,
      exclude: [...excludedFrom(target), ...(isFull ? [] : FULL_ONLY)],
      provide: { target },
    }),
  ];
}

/** `npm run soak`: the long form of the fault suite, and the cases that take minutes. */
const soakProjects = () =>
  Object.entries(TARGETS)
    .filter(([, { server }]) => servers.includes(server) && MAIN_SERVER_NAMES.includes(server))
    .filter(([target]) => !isConverting(target))
    .map(([target]) =>
      project(target, [suite('faults'), suite('faults/long')], {
        globalSetup,
        exclude: excludedFrom(target),
        provide: { target, soak: true },
      }),
    );

const testProjects = (isFull) => [
  project('unit', [suite('unit')]),
  project('memory', [CONFORMANCE, suite('operations'), suite('examples')], {
    provide: { target: 'memory', url: 'memory://conformance' },
  }),
  // The embedded broker with every capability withdrawn, so that each test of a refusal runs.
  project('minimal', [CONFORMANCE], { provide: { target: 'minimal', url: 'memory://' } }),
  ...Object.entries(TARGETS).flatMap((entry) => targetProjects(entry, isFull)),
  ...(MAIN_SERVER_NAMES.every((name) => servers.includes(name)) ? [project('bridge', [suite('bridge')])] : []),
  ...['outbox', 'batch'].map((name) =>
    project(name, [suite(name), ...(name === 'outbox' ? ['test/compatibility/v*/tables.test.ts'] : [])], {
      globalSetup: 'test/brokers/postgres-setup.ts',
      provide: { servers, hasPostgres },
    }),
  ),
  project('package', [suite('package'), suite('compatibility/api')], {
    globalSetup: 'test/package/global-setup.ts',
    exclude: isFull ? [] : FULL_ONLY,
    testTimeout: 300_000,
    hookTimeout: 600_000,
    provide: { servers },
  }),
];

export default defineConfig(({ mode }) => ({
  plugins,
  test: {
    testTimeout: 60_000,
    hookTimeout: 120_000,
    provide: { compiled },
    // The files of one project share their processes, and so the loading of the sources.
    isolate: false,
    restoreMocks: true,
    // Most tests wait for a broker, so even two cores serve three. The soak idles for minutes.
    maxWorkers: mode === 'soak' ? 5 : 3,
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 25 } },
    reporters: ['default', { onTestRunEnd: () => reportMissing(missing) }],
    projects:
      mode === 'soak'
        ? soakProjects()
        : testProjects(mode === 'full').map((each) =>
            mergeConfig(each, { test: { provide: { full: mode === 'full' } } }),
          ),
  },
}));
