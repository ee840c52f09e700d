// `jmskit/testing`
export { createTestBroker, type TestBroker, type TestBrokerOptions } from './test-broker.js';
export type { BrokerLikeness } from './broker-profiles.js';
export { conformanceSuite } from './conformance/suite.js';
export type { ConformanceCase, ConformanceOptions, TransportTraits } from './conformance/api.js';
