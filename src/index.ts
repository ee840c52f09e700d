export { createJms } from './client/create-jms.js';
export type { Jms, JmsDefaults, JmsOptions } from './client/api.js';
export type { JmsEvents } from './client/events.js';
export type { Logger } from './support/event-publisher.js';
export type { Health } from './client/health.js';
export type { HandleCall, Middleware, SendCall } from './middleware/middleware.js';
export type { ReconnectOptions } from './connection/reconnect.js';

export { queue, topic, type Destination, type DestinationOptions } from './message/destination.js';
export { composite } from './message/composite.js';
export {
  dynamicDestinationResolver,
  mapDestinationResolver,
  type DestinationResolver,
} from './message/destination-resolver.js';
export { bytesMessage, emptyMessage, mapMessage, streamMessage, textMessage } from './message/create-message.js';
export type { Message, MessageBody, MessageConverter, MessageHeaders, ReceivedMessage } from './message/message.js';
export { asByte, asChar, asDouble, asFloat, asInt, asLong, asShort } from './message/values.js';
export type { BodyValue, PropertyValue, TypedValue } from './message/values.js';
export type { SendDefaults, SendOptions, SendResult } from './message/outgoing.js';
export type { DeadLetterEvent } from './message/dead-letter.js';
export { compileSelector } from './message/selector/compile.js';

export { defaultConverter, type SyncMessageConverter } from './conversion/default-converter.js';
export { jsonConverter, type JsonConverterOptions } from './conversion/json-converter.js';
export { xmlConverter, type XmlConverterOptions } from './conversion/xml-converter.js';

export { JmsTemplate } from './template/jms-template.js';
export { Transactional, type TransactionalDecorator } from './transaction/transactional.js';
export type { BoundTemplate } from './template/bound-template.js';
export type { JmsTemplateOptions, ReceiveOptions, RequestOptions } from './template/options.js';

export { JmsListener, hasJmsListeners, type ListenerDecorator } from './listener/decorator.js';
export type {
  BatchContext,
  BatchHandler,
  BatchListenerOptions,
  CircuitBreakerOptions,
  ExhaustedEvent,
  ListenerConfiguration,
  ListenerContext,
  ListenerErrorEvent,
  ListenerOptions,
  ListenerState,
  MessageHandler,
  MessageListenerContainer,
  RetryOptions,
} from './listener/api.js';

export { ConnectionFactory, type ConnectionFactoryOptions } from './client/connection-factory.js';
export { CachingConnectionFactory, type CachingOptions } from './pool/caching-connection-factory.js';
export type {
  BrowseOptions,
  MessageProducer,
  ProducerSendOptions,
  Session,
  SessionOptions,
  TemporaryDestination,
  TransactionOptions,
  UnsubscribeOptions,
} from './session/api.js';
export type { Connection, ConnectionOptions, ConnectionSource } from './connection/api.js';
export type { ConsumerOptions, MessageConsumer } from './consumer/api.js';
export type { Capabilities } from './transport/capabilities.js';
export type { TlsOptions } from './transport/tls-options.js';

export type { CallOptions } from './support/deadline.js';
export {
  InvalidSelectorError,
  JmsError,
  NonRetryableError,
  RemoteError,
  SendError,
  UnsupportedFeatureError,
  ValidationError,
  type JmsErrorCode,
} from './support/errors.js';
