import {
  ENVELOPE_PROPERTY,
  MESSAGE_ID_PROPERTY,
  defined,
  decodeEnvelope,
  restoreProperties,
  textTypeOf,
  toText,
  ungarbled,
  wireTypesOf,
  type ReceivedMessage,
} from '../../../src/transport/toolkit.js';

/** What the brokers keep of a STOMP frame as properties. */
const LEFTOVERS =
  /^(?:amq-msg-type|content-(?:length|type)|destination(?:-type)?|receipt|trans(?:action|formation)|_AMQ_\w+)$/;

/** Gives a message that jmskit sent over STOMP its id and the types of its properties back. */
export function withoutStompEnvelope(message: ReceivedMessage): ReceivedMessage {
  const envelope = decodeEnvelope(message.properties[ENVELOPE_PROPERTY]);
  if (envelope === undefined) return message;
  const { [ENVELOPE_PROPERTY]: sealed, [MESSAGE_ID_PROPERTY]: messageId, ...rest } = message.properties;
  const given = Object.entries(rest).filter(([name]) => !LEFTOVERS.test(name));
  // A Java program may have added typed ones on the way.
  const ownTypes = given.flatMap(([name, value]) => {
    const type = textTypeOf(value, message.wireTypes?.properties?.[name]);
    return type === undefined ? [] : [[name, type] as const];
  });
  const { properties, types } = restoreProperties(
    given.map(([name, value]) => [name, toText(value)]),
    { ...envelope, types: { ...envelope.types, ...Object.fromEntries(ownTypes) } },
  );
  const contentType = rest['content-type'] ?? rest._AMQ_CONTENT_TYPE;
  return defined({
    ...message,
    ...envelope.headers,
    replyTo: message.replyTo,
    messageId: typeof messageId === 'string' ? ungarbled(messageId, envelope.headers?.messageId) : message.messageId,
    contentType: typeof contentType === 'string' ? contentType : message.contentType,
    properties,
    wireTypes: wireTypesOf({ ...message.wireTypes, properties: types }),
  });
}
