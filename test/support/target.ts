// The broker under test, which the vitest project chooses.
import { ConnectionFactory } from 'jmskit';
import { inject } from 'vitest';
import { parseBrokerUrl } from '../../src/client/url.js';

export const targetName = inject('target');
export const url = inject('url');
export const ports = inject('ports');

/** HornetQ's STOMP creates no destination, so the tests have its REST interface create each on first use. */
function creatingDestinations(transport, restUrl) {
  const created = new Map();
  const create = ({ kind, name }) => {
    const request = { method: 'POST', headers: { 'content-type': `application/hornetq.jms.${kind}+xml` } };
    const post = () =>
      fetch(`${restUrl}/${kind}s`, { ...request, body: `<${kind} name="${name}"/>` }).then((reply) => reply.text());
    // The server resets a kept connection every hundred requests.
    if (!created.has(kind + name))
      created.set(
        kind + name,
        post()
          .catch(post)
          .catch(() => undefined),
      );
    return created.get(kind + name);
  };
  return {
    async connect(options, deadline) {
      const connection = await transport.connect(options, deadline);
      const openSession = connection.openSession.bind(connection);
      connection.openSession = async (mode) => {
        const session = await openSession(mode);
        return {
          ...session,
          send: (destination, ...rest) => create(destination).then(() => session.send(destination, ...rest)),
          subscribe: (plan) => create(plan.destination).then(() => session.subscribe(plan)),
        };
      };
      return connection;
    },
  };
}

/** Client options for a URL of the target, such as one that leads through a proxy. */
export function reach(brokerUrl = url, httpPort = ports?.http) {
  if (targetName !== 'hornetq-stomp') return { url: brokerUrl };
  const { transport, login } = parseBrokerUrl(brokerUrl);
  const restUrl = httpPort
    ? `http://127.0.0.1:${httpPort}`
    : process.env.JMSKIT_HORNETQ_REST_URL.replace('hornetq+', '');
  return { transport: creatingDestinations(transport, restUrl), ...login };
}

export async function profileOf(options) {
  await using connection = await new ConnectionFactory(options).createConnection();
  return { broker: connection.broker, capabilities: connection.capabilities };
}

/** The URL for a client that a test will cut off. These brokers can keep its consumers until the heartbeat runs out. */
export const mortal = (brokerUrl) =>
  /^(hornetq-stomp|kafka)/.test(targetName) ? `${brokerUrl}?heartbeat=3000` : brokerUrl;

/** A port of Kafka either asks for a login or refuses one. */
export const loginUrl = ports?.login ? url.replace(/:\d+/, `:${ports.login}`) : url;
