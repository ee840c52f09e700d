import { JmsTemplate } from '../index.js';
import { invalidArgument } from '../support/errors.js';
import { checkValue, is } from '../support/options.js';
import { nestCommon } from './peers.js';

export const DEFAULT_BROKER = 'default';

/** The token of a broker's client, for `app.get()` and for overriding it in tests. */
export const getJmsToken = (name = DEFAULT_BROKER): string => `jmskit:client:${name}`;

/** The token of a broker's template. That of the default broker is the class itself. */
export const getJmsTemplateToken = (name = DEFAULT_BROKER): string | typeof JmsTemplate =>
  name === DEFAULT_BROKER ? JmsTemplate : `jmskit:template:${name}`;

/** Override this token with a test broker. It replaces the module's URL and login, and the other options stay. */
export const getJmsTransportToken = (name = DEFAULT_BROKER): string => `jmskit:transport:${name}`;

/** Injects the client of the default broker, or of a named one. */
export const InjectJms = (name?: string): PropertyDecorator & ParameterDecorator =>
  nestCommon().Inject(getJmsToken(name));

/** Injects the template of the default broker, or of a named one. */
export const InjectJmsTemplate = (name?: string): PropertyDecorator & ParameterDecorator =>
  nestCommon().Inject(getJmsTemplateToken(name));

/** Static, so that a subclass inherits it. */
const BROKER = Symbol('jmskit.broker');

/** Puts the `@JmsListener` methods of a class on a named broker. Without it they are on the default one. */
export function JmsBroker(name: string): (target: abstract new (...parameters: never[]) => unknown) => void {
  checkValue('The name in @JmsBroker()', name, is.name);
  return (target) => {
    if (typeof target !== 'function' || !Object.hasOwn(target, 'prototype'))
      throw invalidArgument('@JmsBroker() goes on a class.');
    Reflect.set(target, BROKER, name);
  };
}

export const brokerOf = (instance: object): string =>
  (Reflect.get(instance.constructor, BROKER) as string | undefined) ?? DEFAULT_BROKER;
