// `jmskit/nestjs`
export { dtoSchema, type DtoSchemaOptions } from './dto-schema.js';
export { JmsHealthIndicator } from './health-indicator.js';
export { JmsModule, type JmsModuleAsyncOptions, type JmsModuleOptions } from './module.js';
export {
  InjectJms,
  InjectJmsTemplate,
  JmsBroker,
  getJmsTemplateToken,
  getJmsToken,
  getJmsTransportToken,
} from './tokens.js';
