// The messages in the samples. The recorded build made them with these calls, and the current one must read the same.

const TIMESTAMP = Date.UTC(2026, 0, 2, 3, 4, 5, 678);
const EXPIRATION = Date.UTC(2100, 0, 1);

/** A message of each body kind that the broker has, with every header and every type of value. */
export function messagesOfEveryKind(build, capabilities) {
  const { asByte, asChar, asDouble, asFloat, asInt, asLong, asShort } = build;
  const has = (feature) => capabilities[feature] !== 'refused';
  const properties = {
    region: 'EU',
    unicode: ' Grüße: 🦆\n\\ ',
    blank: '',
    digits: '42',
    flag: true,
    nothing: null,
    byte: asByte(-7),
    short: asShort(300),
    int: asInt(-70_000),
    smallLong: asLong(5),
    hugeLong: 2n ** 63n - 1n,
    float: asFloat(1.5),
    wholeDouble: asDouble(10),
    fraction: 0.1,
    infinite: -Infinity,
    'not an_Identifier': 'kept',
  };
  // Over STOMP, a map on ActiveMQ Classic cannot hold an emoji.
  const entries = {
    ...properties,
    unicode: ' Grüße <&>\n\\ ',
    char: asChar('é'),
    bytes: new Uint8Array([0, 127, 255]),
  };
  const headers = (kind, others) => ({
    messageId: `ID:sample-${kind}`,
    correlationId: `correlation: ${kind} é`,
    type: 'order.created',
    replyTo: build.queue('replies'),
    timestamp: TIMESTAMP,
    expiration: EXPIRATION,
    persistent: true,
    groupId: 'customer 7',
    groupSequence: 3,
    ...(has('priority') && { priority: 7 }),
    properties,
    ...others,
  });
  const allBytes = Uint8Array.from({ length: 256 }, (_, byte) => byte);
  return [
    build.textMessage('{"greeting":"Grüße 🦆"}\r\n', headers('text', { contentType: 'application/json' })),
    build.bytesMessage(allBytes, headers('bytes', { contentType: 'image/png', replyTo: build.topic('news') })),
    build.emptyMessage(headers('empty', { persistent: false })),
    ...(has('mapMessages') ? [build.mapMessage(entries, headers('map'))] : []),
    ...(has('streamMessages') ? [build.streamMessage(Object.values(entries), headers('stream'))] : []),
    build.textMessage('no headers', { messageId: 'ID:sample-plain', timestamp: TIMESTAMP }),
  ];
}

/** The message that fails, waits or is forwarded. It has no group, since a message of a group is retried in place. */
export const order = (build) =>
  build.textMessage('{"item":"stamp"}', {
    messageId: 'ID:sample-order',
    correlationId: 'order 1',
    type: 'order.created',
    contentType: 'application/json',
    timestamp: TIMESTAMP,
    properties: { region: 'EU', count: build.asShort(3), total: 2n ** 60n },
  });

export const FAILURE = 'Out of stamps';

/** What has to stay the same of a message. A broker adds the rest on delivery. */
export function contentOf(message) {
  const { destination, originalDestination, redelivered, deliveryCount, partition, offset, ...content } = message;
  return { priority: 4, persistent: true, ...content };
}
