// What the recorded build does to leave each stored format on a broker. brokers.test.ts has a test for each scenario.
import { TARGETS } from '../../brokers/catalog.js';
import { PROTOCOLS } from '../raw/protocols.js';
import { startRecordingProxy } from '../raw/sockets.js';
import {
  SILENT,
  adminOptions,
  capabilitiesOf,
  connectionOptions,
  createDestinations,
  deliverOnce,
  namesFor,
  nextEvent,
} from './broker.js';
import { FAILURE, messagesOfEveryKind, order } from './messages.js';

export const SELECTOR = "region = 'EU'";

const fail = () => Promise.reject(new Error(FAILURE));

/** Sends the order, and has a listener dead-letter it after two attempts. */
async function deadLetter({ build, options, names, forgetMessages }, destination, subscribing) {
  const clientId = subscribing && names.clientId;
  await using jms = build.createJms({ ...options, clientId, logger: SILENT });
  const listening = { ...subscribing, deadLetter: names.deadLetters, retry: { maxAttempts: 2, initialDelay: 1 } };
  const container = jms.listen(destination, fail, { ...listening, autoStart: false });
  const deadLettered = nextEvent(jms, 'deadLetter');
  await produceFor(container, () => jms.template.send(destination, order(build)), forgetMessages);
  await deadLettered;
}

/** Starts a listener on a message that is left out of the sample. A topic needs its subscription before the send. */
async function produceFor(container, send, forgetMessages) {
  await container.start();
  await container.stop();
  await send();
  forgetMessages();
  await container.start();
}

/** Fails the order twice, and keeps only the second retry copy. */
async function retryCopy({ build, options, names, forgetMessages }, destination, subscribing) {
  const clientId = subscribing && names.clientId;
  await using jms = build.createJms({ ...options, clientId, logger: SILENT });
  const retry = { mode: 'resend', maxAttempts: 3, initialDelay: 150, multiplier: 1 };
  const handler = async (_payload, { attempt }) => {
    if (attempt === 2) forgetMessages();
    if (attempt < 3) await fail();
    onLastAttempt();
  };
  let onLastAttempt;
  const finished = new Promise((resolve) => {
    onLastAttempt = resolve;
  });
  const container = jms.listen(destination, handler, { ...subscribing, retry, autoStart: false });
  await produceFor(container, () => jms.template.send(destination, order(build)), forgetMessages);
  await finished;
}

async function subscriptionBacklog({ build, options, names }, clientId, subscribing) {
  await using jms = build.createJms({ ...options, clientId });
  const container = jms.listen(names.topic, fail, { subscription: names.subscription, ...subscribing });
  await container.start();
  await container.stop();
  await jms.template.send(names.topic, order(build));
}

/** A transport that cannot send a dead letter as it is, which makes the listener wrap the message as JSON. */
const refusingPlainDeadLetters = (build, transport) => ({
  async connect(...parameters) {
    const connection = await transport.connect(...parameters);
    const openSession = connection.openSession.bind(connection);
    connection.openSession = async (mode) => {
      const session = await openSession(mode);
      const send = session.send.bind(session);
      session.send = async (destination, message, ...rest) => {
        const { jmskitFailureReason, jmskitPacked } = message.properties;
        if (jmskitFailureReason && !jmskitPacked) throw new build.JmsError('INVALID_ARGUMENT', 'Cannot be encoded.');
        return send(destination, message, ...rest);
      };
      return session;
    };
    return connection;
  },
});

/**
 * `needs` is a feature, or a pattern for the targets. `write` may call `forgetMessages()` to leave out of the sample what
 * has been sent so far and will be consumed. On Kafka the committed offsets tell that instead.
 */
export const SCENARIOS = {
  everyKind: {
    async write({ build, options, names, capabilities }) {
      await using jms = build.createJms(options);
      for (const message of messagesOfEveryKind(build, capabilities)) await jms.template.send(names.name, message);
    },
  },

  delayed: {
    needs: 'deliveryDelay',
    async write({ build, options, names }) {
      await using jms = build.createJms(options);
      await jms.template.send(names.name, order(build), { deliveryDelay: 700 });
    },
  },

  durableSubscription: {
    write: (context) => subscriptionBacklog(context, context.names.clientId, { selector: SELECTOR }),
  },

  sharedSubscription: {
    needs: 'sharedDurableSubscriptions',
    write: (context) => subscriptionBacklog(context, undefined, { shared: true, durable: true }),
  },

  queueDeadLetter: { write: (context) => deadLetter(context, context.names.name) },

  topicDeadLetter: {
    write: (context) => deadLetter(context, context.names.topic, { subscription: context.names.subscription }),
  },

  wrappedDeadLetter: {
    write({ build, options, ...context }) {
      const transport = refusingPlainDeadLetters(build, options.transport);
      return deadLetter({ ...context, build, options: { ...options, transport } }, context.names.name);
    },
  },

  replayed: {
    async write(context) {
      const { build, options, names, broker, forgetMessages } = context;
      await deadLetter(context, names.name);
      forgetMessages();
      await using admin = build.createAdmin(adminOptions(options, broker));
      await admin.replayDeadLetters(names.deadLetters);
    },
  },

  queueRetry: { needs: 'deliveryDelay', write: (context) => retryCopy(context, context.names.name) },

  topicRetry: {
    needs: 'deliveryDelay',
    write: (context) => retryCopy(context, context.names.topic, { subscription: context.names.subscription }),
  },

  /** The sample is the state that two crashes leave: the message and two markers, none of them acknowledged. */
  crashMarkers: {
    // The other targets do not flag a redelivery, so no message becomes a suspect.
    needs: /amqp|rabbitmq|kafka|classic/,
    withoutOffsets: true,
    async write({ build, options, names }) {
      await using producer = build.createJms(options);
      await producer.template.send(names.name, order(build));
      await deliverOnce(build, options, names.name);
      for (let run = 0; run < 2; run++) {
        const jms = build.createJms({ ...options, logger: SILENT });
        await new Promise((resolve, reject) => {
          const hang = () => new Promise(() => resolve());
          jms.listen(names.name, hang, { retry: { suspectAfter: 1 } });
          jms.start().catch(reject);
        });
        await jms.close({ timeout: 500 });
      }
    },
  },

  duplicateId: {
    needs: 'duplicateDetection',
    async write({ build, options, names }) {
      await using connection = await new build.ConnectionFactory(options).createConnection();
      const session = await connection.createSession();
      await session.createProducer(names.name).send(order(build), { duplicateId: 'invoice 7 é' });
    },
  },

  /** The sample is the state after a crash between the send to the target and the acknowledgement at the source. */
  bridged: {
    needs: 'duplicateDetection',
    async write({ build, options, names }) {
      await using jms = build.createJms(options);
      await jms.template.send(names.name, order(build));
      await using bridge = build.createBridge({
        source: { ...options, destination: names.name },
        target: { ...options, destination: names.output },
        guarantee: 'onceOnly',
      });
      const forwarded = nextEvent(bridge, 'forwarded');
      await bridge.start();
      await forwarded;
    },
  },

  /** Of the records 0 to 5, the first five are delivered and the even ones among those are acknowledged. */
  commitMetadata: {
    needs: /kafka/,
    async write({ build, options, names }) {
      await using connection = await new build.ConnectionFactory(options).createConnection();
      const session = await connection.createSession({ acknowledge: 'client' });
      const producer = session.createProducer(names.name, { groupId: 'one partition' });
      for (let n = 0; n < 6; n++) await producer.send(build.textMessage(String(n)));
      const consumer = await session.createConsumer(names.name);
      for (let n = 0; n < 5; n++) {
        const message = await consumer.receive({ timeout: 20_000 });
        if (n % 2 === 0) await session.acknowledge(message);
      }
      await session.close();
    },
  },
};

/** Runs a scenario with a build, and resolves with what that stored. Resolves with undefined if the target cannot run it. */
export async function recordScenario(build, broker, scenario, write = SCENARIOS[scenario].write) {
  const { target, ports } = broker;
  const { needs, withoutOffsets } = SCENARIOS[scenario];
  const capabilities = await capabilitiesOf(build, connectionOptions(build, broker));
  if (needs instanceof RegExp ? !needs.test(target) : capabilities[needs] === 'refused') return undefined;

  const names = namesFor(target, scenario);
  const protocol = PROTOCOLS[TARGETS[target].scheme];
  const port = ports[TARGETS[target].port];
  const context = { build, broker, names, capabilities };
  await createDestinations(build, broker, names);
  if (protocol.snapshot) {
    await write({ ...context, options: connectionOptions(build, broker), forgetMessages: () => undefined });
    const operations = await protocol.snapshot(port, names.name);
    return operations.filter(({ kind }) => !(withoutOffsets && kind === 'offsets'));
  }

  using proxy = await startRecordingProxy(port, protocol);
  let forgotten = 0;
  const forgetMessages = () => {
    forgotten = proxy.operations.length;
  };
  await write({ ...context, options: connectionOptions(build, broker, proxy.port), forgetMessages });
  // Management requests and probes go to other addresses. A restarted listener repeats its subscription.
  const seen = new Set();
  return proxy.operations.filter((operation, index) => {
    const { kind, address } = operation;
    if (kind !== 'declaration' && !address?.includes(names.name)) return false;
    if (kind === 'message') return index >= forgotten;
    const key = kind === 'subscription' ? address : JSON.stringify(operation);
    return !seen.has(key) && seen.add(key);
  });
}
