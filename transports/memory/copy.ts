import {
  isBytes,
  defined,
  type BodyValue,
  type Message,
  type MessageBody,
  type Mutable,
} from '../../src/transport/toolkit.js';

const copyValue = (value: BodyValue): BodyValue => (isBytes(value) ? new Uint8Array(value) : value);

function copyBody(body: MessageBody): MessageBody {
  switch (body.kind) {
    case 'bytes':
      return { kind: 'bytes', value: new Uint8Array(body.value) };
    case 'map':
      return { kind: 'map', value: new Map(Array.from(body.value, ([key, value]) => [key, copyValue(value)])) };
    case 'stream':
      return { kind: 'stream', value: Object.freeze(body.value.map(copyValue)) };
    default:
      return body;
  }
}

/** Copies a message so that it shares nothing mutable with the original. The parts not copied are already frozen. */
export function copyMessage<T extends Message>(message: T): T {
  const copy: Mutable<T> = defined(message);
  copy.body = Object.freeze(copyBody(message.body));
  if (message.wireTypes) copy.wireTypes = structuredClone(message.wireTypes);
  return Object.freeze(copy);
}
