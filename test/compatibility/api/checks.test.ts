// The checks themselves, on small changes to what was released.
import { readFileSync } from 'node:fs';
import path from 'node:path';
import { describe, expect, test } from 'vitest';
import { breakingChanges } from './breaking-changes.js';
import { breakingCommandChanges } from './command-line.js';

const read = (name) => readFileSync(path.join(import.meta.dirname, '26caaca', name), 'utf8');
const REPORT = read('api-report.md');

/** An edit replaces the first `from` that follows the start of a declaration. */
function edit(report, [declaration, from, to]) {
  const start = report.indexOf(from, report.indexOf(declaration));
  if (!report.includes(declaration) || start < 0) throw new Error(`The report has no ${from} in ${declaration}.`);
  return report.slice(0, start) + to + report.slice(start + from.length);
}
const add = (name, member) => [`interface ${name}`, '{\n', `{\n  ${member};\n`];

// A comparison takes about a second, so all the edits of a list go into one report.
const changesAfter = (edits) => breakingChanges(REPORT, edits.reduce(edit, REPORT));

describe('the check of the API', () => {
  test('accepts additions', () => {
    const additions = [
      add('ListenerOptions<', "readonly whenExhausted?: 'deadLetter' | 'reject'"),
      add('TransportSubscription ', 'revoke?(): void'),
      add('Logger ', 'debug?(line: string): void'),
      add('SubscribeOptions ', 'readonly onRevoked: () => void'),
      add('Jms ', 'drain(): Promise<void>'),
      add('JmsEvents ', 'stalled: { readonly listener: string }'),
      add('ListenerContext ', 'readonly listener: string'),
      add('StepContext ', 'readonly attempt: number'),
      add('QueueInfo ', 'readonly scheduled: number'),
      add('DeadLetter ', 'readonly stack: string | undefined'),
      ['interface Health', 'readonly state:', 'readonly handled: number; readonly state:'],
      ['interface RetryOptions', "'resend'", "'resend' | 'requeue'"],
      ['type BridgeGuarantee', "'onceOnly'", "'onceOnly' | 'bestEffort'"],
      ['interface CachingOptions', 'maxConnections?: number', "maxConnections?: number | 'auto'"],
      ['interface Jms ', 'health()', 'health(options?: CallOptions)'],
      ['interface Logger', 'error(line: string)', 'error(line: string, error?: unknown)'],
      ['interface Admin ', '  purge(', '  purge(queues: readonly Name[]): Promise<number>;\n  purge('],
      ['const RETRYABLE', '{\n', '{\n  readonly STALLED: true;\n'],
      ['## jmskit/memory', 'function memory', 'function resetMemory(): void;\nfunction memory'],
      ['interface BindingOptions', 'type QueueType', 'type QueueKind = QueueType;\ntype QueueType'],
      ['interface QueueOptions', 'QueueType', 'QueueKind'],
    ];
    expect(changesAfter(additions)).toEqual([]);
  });

  test('finds each removal, narrowing and new requirement', () => {
    const breaks = {
      'jmskit/asyncapi is gone': ['## jmskit/asyncapi', 'asyncapi', 'async-api'],
      'jmskit no longer exports emptyMessage': ['function emptyMessage', 'emptyMessage', 'blankMessage'],
      'jmskit no longer exports RemoteError as a value': ['Values: asByte', ' RemoteError,', ''],
      'ListenerOptions.autoStart is gone': ['interface ListenerOptions', 'readonly autoStart?: boolean;', ''],
      'QueueInfo.paused is gone': ['interface QueueInfo', 'readonly paused?: boolean;', ''],
      'Session.recover is gone': ['interface Session ', 'recover(): Promise<void>;', ''],
      'JmsEvents.lateReply is gone': ['interface JmsEvents', 'lateReply', 'late'],
      'Values.decimal is gone': ['interface Values', 'decimal: string;', ''],
      'Admin.purge(options) is gone': ['purge(queue', ', options?: CallOptions', ''],
      'JmsListener(options) is no longer optional': [
        'function JmsListener',
        'options?: ListenerOptions',
        'options: ListenerOptions',
      ],
      'Admin.pause(queue) has lost string': ['pause(queue', 'Name', 'Destination'],
      'RetryOptions.mode has lost "resend"': ['interface RetryOptions', " | 'resend'", ''],
      'JmsError.code has lost "IN_USE"': ['const RETRYABLE', 'readonly IN_USE: true;', ''],
      'KafkaOptions.partitions has lost number': [
        'interface KafkaOptions',
        'partitions?: number',
        'partitions?: 1 | 2',
      ],
      'MemoryOptions.name is no longer optional': ['interface MemoryOptions', 'name?', 'name'],
      'ConnectionInfo.id may now be missing': ['interface ConnectionInfo', 'id:', 'id?:'],
      'Health.status may now be "degraded"': ['interface Health', "'down'", "'down' | 'degraded'"],
      'Admin.countMessages() was number, and is bigint': ['countMessages(', 'Promise<number>', 'Promise<bigint>'],
      'BridgeEvents.forwarded.targetId may now be undefined': [
        'interface BridgeEvents',
        'targetId: string',
        'targetId: string | undefined',
      ],
      'Jms.health(options) is new and required': ['interface Jms ', 'health()', 'health(options: CallOptions)'],
      'AdminOptions.region is new and required': add('AdminOptions ', 'readonly region: string'),
      'Logger.debug is new and required': add('Logger ', 'debug(line: string): void'),
      'TransportSubscription.revoke is new and required': add('TransportSubscription ', 'revoke(): void'),
      'Delivery.size is new and required': add('Delivery ', 'readonly size: number'),
      'Middleware.close is new and required': add('Middleware ', 'close(): void'),
      'Writer.open is new and required': add('Writer<', 'open(): void'),
      'Queryable.end is new and required': add('Queryable ', 'end(): void'),
      'new SendError(outcome) has lost "failed"': [
        'class SendError',
        "constructor(outcome: 'failed' | ",
        'constructor(outcome: ',
      ],
      'queueReader<Item> has lost its default': ['function queueReader', '<Item = unknown>', '<Item>'],
      'Admin.listTopics() was string[], and is readonly string[]': ['listTopics(', 'string[]', 'readonly string[]'],
      'ListenerOptions.groupBy() has lost number': ['readonly groupBy?', 'string | number', 'string'],
    };
    const found = changesAfter(Object.values(breaks));
    expect(Object.keys(breaks).filter((problem) => !found.includes(problem))).toEqual([]);
  });

  test('finds a lost overload', () => {
    const overload = /^ {2}listen<.*BatchHandler.*\n/m.exec(REPORT)[0];
    expect(changesAfter([['interface Jms ', overload, '']])).toContainEqual(expect.stringMatching(/^Jms\.listen\(/));
  });
});

describe('the check of the command line', () => {
  const released = JSON.parse(read('command-line.json'));

  test('accepts additions', () => {
    const current = structuredClone(released);
    current['jmskit console'] = current['jmskit doctor'];
    current['jmskit queues'].parameters.push('[pattern]');
    current['jmskit queues'].flags['--watch'] = 'no value';
    current['jmskit bridge'].flags['--guarantee'].push('best-effort');
    expect(breakingCommandChanges(released, current)).toEqual([]);
  });

  test('finds each removal, narrowing and new requirement', () => {
    const current = structuredClone(released);
    current['jmskit send'].parameters = ['<queue>', '<body>'];
    current['jmskit receive'].flags['--json'] = 'a value';
    delete current['jmskit browse'].flags['-u'];
    current['jmskit move'].parameters.pop();
    delete current['jmskit dlq replay'];
    current['jmskit bridge'].flags['--guarantee'].pop();
    current['jmskit bridge'].variables.pop();
    expect(breakingCommandChanges(released, current)).toEqual([
      'jmskit send: <body> is newly required',
      'jmskit receive: --json took no value, and takes a value',
      'jmskit browse: -u is gone',
      'jmskit move: <target> is gone',
      'jmskit dlq replay is gone',
      'jmskit bridge: --guarantee took at-least-once,at-most-once,once-only, and takes at-least-once,at-most-once',
      'jmskit bridge: $BROKER_TARGET_URL is gone',
    ]);
  });
});
