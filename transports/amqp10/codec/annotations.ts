import type { Destination, MessageBody } from '../../../src/transport/toolkit.js';

/** The message annotations of the AMQP JMS mapping, and one that jmskit adds. */
export const ANNOTATIONS = {
  messageType: 'x-opt-jms-msg-type',
  destinationType: 'x-opt-jms-dest',
  replyToType: 'x-opt-jms-reply-to',
  deliveryTime: 'x-opt-delivery-time',
  /**
   * Brokers convert bytes with a textual content type to a Java TextMessage, so such a type is sent in this annotation
   * instead.
   */
  contentType: 'x-opt-jmskit-content-type',
} as const;

export const MESSAGE_TYPES: Readonly<Record<MessageBody['kind'], number>> = {
  empty: 0,
  map: 2,
  bytes: 3,
  stream: 4,
  text: 5,
};

export const JAVA_OBJECT = { messageType: 1, contentType: 'application/x-java-serialized-object' } as const;

/** The wire type of a bytes body that holds encoded AMQP body sections. */
export const ENCODED_SECTIONS = 'amqp:sections';

export const destinationTypeOf = ({ kind, temporary }: Destination): number =>
  (kind === 'topic' ? 1 : 0) + (temporary ? 2 : 0);

export const destinationOfType = (name: string, type: number): Destination =>
  Object.freeze({ kind: type & 1 ? 'topic' : 'queue', name, ...(type & 2 && { temporary: true }) });
