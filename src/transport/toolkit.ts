// All that our own transports import: the port, and the helpers that they share. Only the port is published.
export type {
  AccessRequest,
  AccessResult,
  ConnectOptions,
  Delivery,
  LoginOptions,
  LossHandler,
  NamedSubscription,
  SubscribeOptions,
  Subscriber,
  TransportConnection,
  TransportExtensions,
  TransportSession,
  TransportSubscription,
  TransportTemporary,
} from './port.js';
export type { Management, ManagementHttp, OffsetReset, OffsetResetResult, QueueInfo } from './management.js';
export { defaultStartOf, requireDefaultStart, type StartPosition } from './start-position.js';
export { ARTEMIS_TRAITS, CLASSIC_TRAITS, HORNETQ_TRAITS, type BrokerTraits } from './broker-traits.js';
export { nativeExcept, refusedExcept, type Capabilities } from './capabilities.js';
export { bytesOf, fromByteBody, kindImpliedBy, toByteBody } from './byte-body.js';
export {
  DEFAULT_MAX_UNPACKED_SIZE,
  ENCODING_PROPERTY,
  asPacked,
  asUnpacked,
  isCompression,
  maxUnpackedSizeRule,
} from './content-encoding.js';
export { ENVELOPE_PROPERTY, MESSAGE_ID_PROPERTY, decodeEnvelope, encodeEnvelope, type Envelope } from './envelope.js';
export { LookupCache } from './lookup-cache.js';
export { streamRefusal } from './rabbitmq-streams.js';
export { RecentLookups } from './recent-lookups.js';
export { MAX_HELD_MESSAGES, SAFE_MESSAGE_SIZE, stillBlockedError } from './refused-dead-letters.js';
export { mayCreate, missingDestinationError, type Provision } from './provision.js';
export { LOGIN_RULES } from './login-rules.js';
export { isAdvisoryTopic, originOnArtemis, SubscriptionTracker, coreSelectorDialect } from './names.js';
export {
  connectFailure,
  corkForTick,
  describeEndpoint,
  openSocket,
  handshakeFailure,
  otherProtocolIn,
  silenceAdvice,
  socketOptions,
  watchForSilence,
  type Endpoint,
} from './socket.js';
export { selectorOverText, type SelectorField } from './text-selector.js';
export { flattenProperties, fromText, restoreProperties, textTypeOf, toText, ungarbled } from './text-values.js';
export { SendWindow, beforeSending } from './send-window.js';

export { arrivalOf, bodyWith, type PublishInfo } from '../message/arrival.js';
export { isBrokerArtifact } from '../message/control-properties.js';
export { textMessage, wireTypesOf } from '../message/create-message.js';
export { isDeadLetter } from '../message/dead-letter.js';
export { resolveDestination } from '../message/destination-resolver.js';
export { addressOf, describeDestination, destinationKey, type Destination } from '../message/destination.js';
export { needsSubscriber } from '../message/mandatory.js';
export { setReplyRoute, withReplyRoute, type ReplyRoute } from '../message/reply-route.js';
export { BINARY_TYPE, JSON_TYPE, charsetOf, isTextualType } from '../message/media-type.js';
export {
  DEFAULT_PRIORITY,
  type LogPosition,
  type Message,
  type MessageBody,
  type ReceivedMessage,
} from '../message/message.js';
export {
  ARTEMIS_NAMES,
  CLASSIC_NAMES,
  HORNETQ_NAMES,
  checkName,
  checkPlainName,
  isWildcard,
  matchesWildcard,
  qualifiedNameOf,
  type NameSyntax,
} from '../message/name-syntax.js';
export { completeMessage, hasExpired, isDelayed, messageRule, type OutgoingMessage } from '../message/outgoing.js';
export { compileSelector } from '../message/selector/compile.js';
export { replaceConditions } from '../message/selector/conditions.js';
export { identifiersIn, rewriteSelector } from '../message/selector/rewrite.js';
export {
  WireTypeRecorder,
  javaTypeOf,
  narrowLong,
  type BodyValue,
  type PropertyValue,
  type WireType,
  type WireTypeTable,
} from '../message/values.js';

export type { DeliveryLimit } from './delivery-limit.js';
export { DependentQueues } from './dependent-queues.js';
export type { SourceInspector, SourceReport, SourceRequest } from './source-inspector.js';
export {
  DEFAULT_VHOST,
  deliveryLimitOf,
  fetchQueue,
  managementPath,
  mayApply,
  pathSegment,
  queueTypeInRefusal,
  type RabbitPolicy,
  type RabbitQueue,
  type RabbitQueueType,
} from './rabbitmq-queues.js';

export { onAbort, sleep } from '../support/abort.js';
export { backoffDelay, baseDelay } from '../support/backoff.js';
export type { RetryPlan, RetryQueues } from './retry-queues.js';
export { CALL_RULES, DEFAULT_TIMEOUT, withDeadline, type Deadline } from '../support/deadline.js';
export { debug, describeForDebug, ignoreError, logIgnored } from '../support/debug.js';
export { Deferred } from '../support/deferred.js';
export {
  JmsError,
  SendError,
  UnsupportedFeatureError,
  causesOf,
  closedError,
  hasCode,
  invalidArgument,
  isAggregate,
  isError,
  markHandled,
  noop,
  notFound,
  reasonOf,
  rolledBack,
  toJmsError,
  type JmsErrorCode,
} from '../support/errors.js';
export { Fifo } from '../support/fifo.js';
export { LinkedList, type Linked } from '../support/linked-list.js';
export { defined, getOwn, isRecord, setOwn, type Mutable } from '../support/objects.js';
export { isBytes, isDate } from '../support/built-ins.js';
export { uninstrumented, withoutDriverSpans } from '../support/driver-spans.js';
export { nextIteration } from '../support/event-loop.js';
export { nodeRequire } from '../support/node-require.js';
export { loadExternalPeer, peerVersion } from '../support/optional-peer.js';
export { MAX_TIMER_DELAY, checkOptions, checkValue, is } from '../support/options.js';
export { Mutex } from '../support/mutex.js';
export { printable, quote, truncate } from '../support/text.js';
export { WakeupSignal } from '../support/wakeup-signal.js';
