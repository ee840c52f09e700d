import {
  ARTEMIS_NAME_SYNTAX,
  HORNETQ_NAME_SYNTAX,
  JmsError,
  coreSelectorDialect,
} from '../../src/transport/toolkit.js';
import { refusal } from './errors.js';
import type { Http } from './http.js';

/** How the REST interface of one broker differs from the other's. */
export interface Dialect {
  readonly broker: string;
  /** What the broker puts before the name of a JMS destination. */
  readonly prefixes: { readonly queue: string; readonly topic: string };
  /** In the media types of requests that create destinations. */
  readonly vendor: string;
  readonly nameSyntax: RegExp;
  readonly spelling: ReturnType<typeof coreSelectorDialect>;
  /** It converts strings in selectors, and takes headers that set real properties. */
  readonly isArtemis: boolean;
}

export const DIALECTS: Readonly<Record<'hornetq' | 'artemis', Dialect>> = {
  hornetq: {
    broker: 'HornetQ REST',
    prefixes: { queue: 'jms.queue.', topic: 'jms.topic.' },
    vendor: 'hornetq',
    nameSyntax: HORNETQ_NAME_SYNTAX,
    spelling: coreSelectorDialect('HQ'),
    isArtemis: false,
  },
  artemis: {
    broker: 'Artemis REST',
    prefixes: { queue: '', topic: '' },
    vendor: 'activemq',
    nameSyntax: ARTEMIS_NAME_SYNTAX,
    spelling: coreSelectorDialect('AMQ'),
    isArtemis: true,
  },
};

/**
 * Asks for a queue with a body that does not parse. Each broker answers 415 to the other's media type. Nothing else
 * tells them apart, since the 400 or 500 that its own type gets may as well be a proxy's.
 */
export async function detectDialect(http: Http, base: string, signal: AbortSignal): Promise<Dialect> {
  const askAs = ({ vendor }: Dialect) => {
    const headers = { 'content-type': `application/${vendor}.jms.queue+xml` };
    return http.request({ method: 'POST', path: `${base}/queues`, headers, body: '<', signal });
  };
  let reply = await askAs(DIALECTS.hornetq);
  if (reply.status === 415) return DIALECTS.artemis;
  if (reply.status === 400 || reply.status === 500) reply = await askAs(DIALECTS.artemis);
  if (reply.status === 415) return DIALECTS.hornetq;
  if (reply.status === 401 || reply.status === 407) throw refusal('Could not log in', reply);
  const advice =
    "Check the URL's port and path, or set 'broker' to hornetq or artemis if creating queues is forbidden.";
  throw new JmsError(
    'CONNECTION_FAILED',
    `Found no REST interface at ${http.where}: it answered ${reply.status}. ${advice}`,
  );
}
