import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const PORT = ['support', 'message', 'transport'];
const JMS_API = [...PORT, 'consumer', 'session', 'connection'];

/** The folders of src/, each with the others it may import. */
const layers = {
  support: [],
  message: ['support'],
  conversion: ['support', 'message'],
  transport: ['support', 'message'],
  middleware: ['support', 'message'],
  consumer: PORT,
  session: [...PORT, 'consumer'],
  connection: [...PORT, 'consumer', 'session'],
  pool: JMS_API,
  transaction: JMS_API,
  template: [...JMS_API, 'conversion', 'middleware', 'pool', 'transaction'],
  listener: [...JMS_API, 'conversion', 'middleware', 'transaction'],
  client: [...JMS_API, 'conversion', 'middleware', 'pool', 'transaction', 'template', 'listener'],
};

/** Built on the public API. They may use the pure helpers of support/ and message/ too, and these of each other. */
const extensions = {
  database: [],
  forwarding: [],
  scanning: [],
  service: [],
  admin: ['forwarding', 'scanning', 'service'],
  bridge: ['forwarding', 'scanning', 'service'],
  batch: ['database', 'conversion'],
  cli: ['forwarding', 'scanning', 'service', 'admin', 'bridge', 'batch'],
  asyncapi: [],
  nestjs: ['listener'],
  otel: ['middleware'],
  outbox: ['database', 'forwarding', 'service'],
  testing: [],
};

const NODE_GLOBALS = [
  'AbortSignal',
  'Buffer',
  'URL',
  'console',
  'performance',
  'process',
  'setImmediate',
  'setInterval',
  'clearInterval',
];

const globalsOf = (names) => Object.fromEntries(names.map((name) => [name, 'readonly']));

const drivers = {
  regex: '^(rhea|stompit|amqplib|axios|@platformatic/kafka)(/|$)',
  message: 'Only its own transport imports a driver.',
};
const self = { regex: '^jmskit(/|$)', message: 'Import by relative path.' };
const forbid = (...patterns) => ({ 'no-restricted-imports': ['error', { patterns: [self, ...patterns] }] });

/** The places where an assignment is a statement of its own, or a clause of a `for` loop. */
const AS_STATEMENT = 'ExpressionStatement > .expression, ForStatement > .init, ForStatement > .update';

/** One statement does one thing, in all code. */
const PLAIN_STATEMENTS = [
  {
    selector: "VariableDeclarator[id.type='ArrayPattern'][init.type='ArrayExpression']",
    message: 'Declare each variable in a statement of its own.',
  },
  {
    selector: "AssignmentExpression[left.type='ArrayPattern'][right.type='ArrayExpression']",
    message: 'Assign each variable in a statement of its own.',
  },
  {
    selector: `:matches(AssignmentExpression, UpdateExpression):not(${AS_STATEMENT})`,
    message: 'Make the assignment a statement of its own.',
  },
  { selector: 'SequenceExpression', message: 'Write a statement for each expression.' },
];

const SWALLOWED = 'Swallow an error with ignoreError() or logIgnored(), so that the debug log shows it.';
const DOES_NOTHING =
  ":matches(Identifier[name='noop'], ArrowFunctionExpression[params.length=0]:matches([body.name='undefined'], [body.type='Literal'], [body.body.length=0]))";

/** The package's own code also leaves a trace of every error that it swallows. */
const SOURCE_SYNTAX = [
  ...PLAIN_STATEMENTS,
  { selector: 'CatchClause[param=null]', message: SWALLOWED },
  { selector: `CallExpression[callee.property.name='catch'] > ${DOES_NOTHING}`, message: SWALLOWED },
  { selector: `CallExpression[callee.property.name='then'] > ${DOES_NOTHING}:nth-child(2)`, message: SWALLOWED },
  { selector: `CallExpression[arguments.0.value='error'] > ${DOES_NOTHING}`, message: SWALLOWED },
];

const restrictSyntax = (...restrictions) => ({ 'no-restricted-syntax': ['error', ...restrictions] });
const noDynamicImport = restrictSyntax(...SOURCE_SYNTAX, {
  selector: 'ImportExpression',
  message: 'Only src/client loads modules lazily.',
});

const layerRules = Object.entries(layers).map(([layer, allowed]) => {
  const above = Object.keys({ ...layers, ...extensions }).filter(
    (other) => other !== layer && !allowed.includes(other),
  );
  return {
    files: [`src/${layer}/**`],
    rules: {
      ...forbid(drivers, {
        regex: `^(\\.\\./)+((${[...above, 'transports', 'src'].join('|')})/|index\\.js$)`,
        message: `Imports point one way: ${layer} may use ${allowed.join(', ') || 'no other folder'}.`,
      }),
      ...(layer === 'client' ? {} : noDynamicImport),
    },
  };
});

const extensionRules = Object.entries(extensions).map(([name, others]) => {
  const allowed = [name, 'support', 'message', 'transport', ...others];
  const closed = Object.keys({ ...layers, ...extensions }).filter((other) => !allowed.includes(other));
  return {
    files: [`src/${name}/**`],
    rules: forbid(drivers, {
      regex: `^(\\.\\./)+(${closed.join('|')}|transports(?!/memory/index\\.js$))/`,
      message: `${name} is built on the public API: import from index.js.`,
    }),
  };
});

/**
 * `depth` is how many folders lie between the files and transports/. An entry point takes its types from port.js,
 * so that users can compile it without the types of Node.js.
 */
const transportRules = (files, depth) => ({
  files: [files],
  rules: {
    ...forbid({
      regex: `^(\\.\\./){${depth}}(?!\\.\\./src/transport/(toolkit|port|require-check)\\.js$)`,
      message: 'A transport imports only the port and its helpers, src/transport/toolkit.js.',
    }),
    ...noDynamicImport,
  },
});

export default defineConfig(
  { ignores: ['dist', '.brokers', 'test/package/consumer'] },
  js.configs.recommended,
  { rules: restrictSyntax(...PLAIN_STATEMENTS) },
  { files: ['src/**', 'transports/**'], rules: restrictSyntax(...SOURCE_SYNTAX) },
  {
    files: ['**/*.ts', '**/*.cts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      eqeqeq: 'error',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': [
        'error',
        { ignoreArrowShorthand: true, ignoreVoidReturningFunctions: true },
      ],
      '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true }],
      '@typescript-eslint/prefer-promise-reject-errors': ['error', { allowThrowingUnknown: true }],
      // An async function without an await still turns a throw into a rejection, which callers rely on.
      '@typescript-eslint/require-await': 'off',
    },
  },
  { files: ['examples/nestjs/*.ts'], rules: { '@typescript-eslint/no-extraneous-class': 'off' } },
  { files: ['src/**/require-*.cts'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  layerRules,
  extensionRules,
  { files: ['bench/**/*.js'], languageOptions: { globals: globalsOf(NODE_GLOBALS) } },
  {
    files: ['test/package/projects/*/*.js'],
    languageOptions: { sourceType: 'commonjs', globals: globalsOf(['process', 'jest', 'test', 'expect']) },
  },
  transportRules('transports/*/*.ts', 1),
  transportRules('transports/*/*/*.ts', 2),
  { files: ['transports/kafka/driver.ts'], rules: restrictSyntax(...SOURCE_SYNTAX) },
  {
    // Tests carry no annotations, so they keep only the type-aware rules that find forgotten awaits.
    files: ['test/**/*.ts'],
    extends: [tseslint.configs.disableTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { '@typescript-eslint/no-floating-promises': 'error', '@typescript-eslint/no-extraneous-class': 'off' },
  },
);
