import type { CallOptions, Connection } from '../index.js';
import { sleep } from '../support/abort.js';
import { ignoreError, logIgnored } from '../support/debug.js';
import { Deferred } from '../support/deferred.js';
import type { BrokerNotification, NotificationSource } from '../transport/management.js';
import type { Notifications } from './api.js';

const POLL_INTERVAL = 250;

export interface NotificationSubscription extends Notifications {
  readonly ended: Promise<void>;
}

interface NotificationStream {
  read(): AsyncGenerator<BrokerNotification>;
  end(): Promise<void>;
}

type DestinationSource = Extract<NotificationSource, { destination: unknown }>;

export async function subscribe(
  connection: Connection,
  source: NotificationSource,
  call?: CallOptions,
): Promise<NotificationSubscription> {
  const stream = 'fetch' in source ? pollingStream(source) : await consumerStream(connection, source, call);
  const ended = new Deferred();
  let closing: Promise<void> | undefined;
  const close = () => {
    closing ??= stream.end().catch(ignoreError('closing the notifications')).then(ended.resolve);
    return closing;
  };
  return {
    async *[Symbol.asyncIterator]() {
      try {
        yield* stream.read();
      } finally {
        await close();
      }
    },
    ended: ended.promise,
    close,
    [Symbol.asyncDispose]: close,
  };
}

async function consumerStream(
  connection: Connection,
  source: DestinationSource,
  call: CallOptions | undefined,
): Promise<NotificationStream> {
  const session = await connection.createSession(call);
  const consumer = await session
    .createConsumer(source.destination, { prefetch: 100, ...call })
    .catch(async (error: unknown) => {
      await session.close();
      throw error;
    });
  return {
    async *read() {
      for await (const message of consumer) yield source.read(message);
    },
    end: () => session.close(),
  };
}

function pollingStream(source: Exclude<NotificationSource, DestinationSource>): NotificationStream {
  const stop = new AbortController();
  const unlessEnded = (error: unknown) => {
    if (!stop.signal.aborted) throw error;
    logIgnored('polling for notifications after their close', error);
    return [];
  };
  return {
    async *read() {
      do yield* await source.fetch().catch(unlessEnded);
      while (await sleep(POLL_INTERVAL, stop.signal));
    },
    end() {
      stop.abort();
      return source.release();
    },
  };
}
