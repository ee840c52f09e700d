import type { ModulesContainer } from '@nestjs/core';
import { JmsError, hasJmsListeners, type Jms, type Logger } from '../index.js';
import { quote } from '../support/text.js';
import { ignoredEnhancerWarnings, withEnhancers, type NestServices } from './enhancers.js';
import { DEFAULT_BROKER, brokerOf, getJmsToken } from './tokens.js';

/** Every provider and controller that has a listener. */
function discover(modules: ModulesContainer): object[] {
  const wrappers = [...modules.values()].flatMap(({ providers, controllers }) => [
    ...providers.values(),
    ...controllers.values(),
  ]);
  const found = new Set<object>();
  for (const wrapper of wrappers) {
    const prototype: unknown = wrapper.metatype?.prototype;
    if (!wrapper.isDependencyTreeStatic() || wrapper.isTransient) {
      if (!hasJmsListeners(prototype)) continue;
      const problem = `${String(wrapper.name)} has a @JmsListener() method, so neither it, what it injects nor its guards`;
      throw new JmsError('ILLEGAL_STATE', `${problem} can be request-scoped, and it cannot be transient.`);
    }
    const instance: unknown = wrapper.instance;
    if (hasJmsListeners(instance)) found.add(instance);
  }
  return [...found];
}

function checkBrokers(modules: ModulesContainer, own: string, listeners: readonly object[]): void {
  const countOf = (name: string) =>
    [...modules.values()].filter(({ providers }) => providers.has(getJmsToken(name))).length;
  if (countOf(own) > 1) {
    throw new JmsError(
      'ILLEGAL_STATE',
      `JmsModule is imported twice for the broker ${quote(own)}. Give each its own 'name'.`,
    );
  }
  const orphan = listeners.find((listener) => countOf(brokerOf(listener)) === 0);
  if (orphan === undefined) return;
  const advice =
    brokerOf(orphan) === DEFAULT_BROKER ? 'Name its broker with @JmsBroker().' : 'Import a JmsModule of that name.';
  const problem = `${orphan.constructor.name} listens on the broker ${quote(brokerOf(orphan))}, which there is not.`;
  throw new JmsError('ILLEGAL_STATE', `${problem} ${advice}`);
}

export interface ListenerHookOptions {
  readonly name: string;
  readonly timeout: number | undefined;
  readonly enhancers: boolean | undefined;
  readonly logger: Logger;
  /** The class of the module that provides the hooks. */
  readonly host: object;
}

/** Starts the listeners when the application has, and drains them before any other provider is destroyed. */
export function listenerHooks(
  jms: Jms,
  nest: NestServices,
  { name, timeout, enhancers, logger, host }: ListenerHookOptions,
) {
  const { modules } = nest;
  // Nest starts the modules that are farthest from the root first, and destroys them last.
  for (const module of modules.values()) if (module.metatype === host) module.distance = -1;
  return {
    async onApplicationBootstrap() {
      const listeners = discover(modules);
      checkBrokers(modules, name, listeners);
      const own = listeners.filter((listener) => brokerOf(listener) === name);
      for (const text of ignoredEnhancerWarnings(own, enhancers, nest)) logger.warn(`jmskit: ${text}`);
      jms.register(...(enhancers ? own.map((listener) => withEnhancers(listener, nest)) : own));
      await jms.start();
    },
    async onModuleDestroy() {
      await Promise.all(jms.listeners.map((listener) => listener.stop({ timeout })));
    },
  };
}

/** The template works until every other provider has shut down. */
export const clientHooks = (jms: Jms, timeout: number | undefined) => ({
  onApplicationShutdown: () => jms.close({ timeout }),
});
