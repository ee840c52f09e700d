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

/** The headers of a STOMP frame that the brokers keep as properties. */
const STOMP_HEADER_PROPERTIES =
  /^(?:amq-msg-type|content-(?:length|type)|destination(?:-type)?|receipt|trans(?:action|formation)|_AMQ_\w+)$/;

/** Restores the message id and the property types of a message that jmskit sent over STOMP. */
export function withoutStompEnvelope(message: ReceivedMessage): ReceivedMessage {
  const envelope = decodeEnvelope(message.properties[ENVELOPE_PROPERTY]);
  if (envelope === undefined) return message;
  const { [ENVELOPE_PROPERTY]: encodedEnvelope, [MESSAGE_ID_PROPERTY]: messageId, ...rest } = message.properties;
  const userProperties = Object.entries(rest).filter(([name]) => !STOMP_HEADER_PROPERTIES.test(name));
  // A Java program that forwarded the message may have added typed properties.
  const ownTypes = userProperties.flatMap(([name, value]) => {
    const type = textTypeOf(value, message.wireTypes?.properties?.[name]);
    return type === undefined ? [] : [[name, type] as const];
  });
  const { properties, types } = restoreProperties(
    userProperties.map(([name, value]) => [name, toText(value)]),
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
