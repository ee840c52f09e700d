import type { DynamicModule, FactoryProvider, ModuleMetadata } from '@nestjs/common';
import type { ApplicationConfig, ExternalContextCreator, ModulesContainer } from '@nestjs/core';
import { createJms, type Jms, type JmsOptions } from '../index.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import type { Transport } from '../transport/port.js';
import { JmsHealthIndicator } from './health-indicator.js';
import { clientHooks, listenerHooks } from './lifecycle.js';
import { nestCommon, nestCore } from './peers.js';
import { DEFAULT_BROKER, getJmsTemplateToken, getJmsToken, getJmsTransportToken } from './tokens.js';

interface Registration {
  /** Names one of several brokers. Default: the one whose template is injected by its class. */
  readonly name?: string;
  /** Milliseconds that running handlers get at shutdown. Default 20,000. */
  readonly shutdownTimeout?: number;
  /** Runs guards, interceptors and pipes, global ones too, around `@JmsListener` methods. Default false. */
  readonly enhancers?: boolean;
}

/** The options of `JmsModule.forRoot()`: those of `createJms()`, and a name. */
export interface JmsModuleOptions extends JmsOptions, Registration {}

/** The options of `JmsModule.forRootAsync()`. */
export interface JmsModuleAsyncOptions extends Registration {
  /** The modules that provide what is injected. */
  readonly imports?: ModuleMetadata['imports'];
  /** The tokens of the arguments of `useFactory`. */
  readonly inject?: FactoryProvider['inject'];
  readonly useFactory: (...injected: never[]) => JmsOptions | Promise<JmsOptions>;
}

const list = is.rule('an array', Array.isArray);
const RULES = {
  name: is.name,
  shutdownTimeout: is.timeout,
  enhancers: is.boolean,
  imports: list,
  inject: list,
  useFactory: is.function,
};

/** A global module with the client and the template of one broker. Import it once for each. */
export const JmsModule = {
  forRoot(options: JmsModuleOptions): DynamicModule {
    checkValue('The argument of forRoot()', options, is.record);
    const { name, shutdownTimeout, enhancers, ...client } = options;
    return JmsModule.forRootAsync({ name, shutdownTimeout, enhancers, useFactory: () => client });
  },

  forRootAsync(options: JmsModuleAsyncOptions): DynamicModule {
    checkOptions('JmsModule', options, RULES);
    checkValue("The option 'useFactory' of forRootAsync()", options.useFactory, is.function);
    const { name = DEFAULT_BROKER, shutdownTimeout, enhancers, imports = [], inject, useFactory } = options;
    const client = getJmsToken(name);
    const template = getJmsTemplateToken(name);
    const clientOptions = `jmskit:options:${name}`;
    const transport = getJmsTransportToken(name);
    const logger = new (nestCommon().Logger)('JmsModule');
    const core = nestCore();
    // Nest tells modules apart by their classes. The client and the listeners need different places in its order.
    const ClientModule = moduleClass('JmsModule');
    const ListenerModule = moduleClass('JmsListenerModule');
    const listeners: FactoryProvider = {
      provide: 'jmskit:listener-hooks',
      inject: [client, clientOptions, core.ModulesContainer, core.ExternalContextCreator, core.ApplicationConfig],
      useFactory: (
        jms: Jms,
        given: JmsOptions,
        modules: ModulesContainer,
        contexts: ExternalContextCreator,
        config: ApplicationConfig,
      ) =>
        listenerHooks(
          jms,
          { modules, contexts, config },
          { name, timeout: shutdownTimeout, enhancers, logger: given.logger ?? logger, host: ListenerModule },
        ),
    };
    const indicators = name === DEFAULT_BROKER ? [JmsHealthIndicator] : [];
    return {
      module: ClientModule,
      global: true,
      imports: [...imports, { module: ListenerModule, providers: [listeners] }],
      providers: [
        { provide: clientOptions, inject, useFactory },
        { provide: transport, useValue: null },
        {
          provide: client,
          inject: [clientOptions, transport],
          useFactory: (given: JmsOptions, replacement: Transport | null) =>
            createJms({ logger, ...(replacement ? withTransport(given, replacement) : given) }),
        },
        { provide: template, inject: [client], useFactory: (jms: Jms) => jms.template },
        ...indicators.map((provide) => ({
          provide,
          inject: [client],
          useFactory: (jms: Jms) => new JmsHealthIndicator(jms),
        })),
        {
          provide: 'jmskit:client-hooks',
          inject: [client],
          useFactory: (jms: Jms) => clientHooks(jms, shutdownTimeout),
        },
      ],
      exports: [client, clientOptions, template, ...indicators],
    };
  },
};

/** Leaves out everything that says how the real broker is reached. */
function withTransport(options: JmsOptions, transport: Transport): JmsOptions {
  const { url, connectionFactory, username, password, tls, localAddress, ...others } = options;
  return { ...others, transport };
}

// eslint-disable-next-line @typescript-eslint/no-extraneous-class
const moduleClass = (name: string) => Object.defineProperty(class {}, 'name', { value: name });
