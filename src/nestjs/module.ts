import type { DynamicModule, FactoryProvider, ModuleMetadata } from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import { createJms, type Jms, type JmsOptions } from '../index.js';
import { checkOptions, checkValue, is } from '../support/options.js';
import { clientHooks, listenerHooks } from './lifecycle.js';
import { nestCommon, nestCore } from './peers.js';
import { DEFAULT_BROKER, getJmsTemplateToken, getJmsToken } from './tokens.js';

interface Registration {
  /** Names one of several brokers. Default: the one whose template is injected by its class. */
  readonly name?: string;
  /** Milliseconds that running handlers get at shutdown. Default 20,000. */
  readonly shutdownTimeout?: number;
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
const RULES = { name: is.name, shutdownTimeout: is.timeout, imports: list, inject: list, useFactory: is.function };

/** A global module with the client and the template of one broker. Import it once for each. */
export const JmsModule = {
  forRoot(options: JmsModuleOptions): DynamicModule {
    checkValue('The argument of forRoot()', options, is.record);
    const { name, shutdownTimeout, ...client } = options;
    return JmsModule.forRootAsync({ name, shutdownTimeout, useFactory: () => client });
  },

  forRootAsync(options: JmsModuleAsyncOptions): DynamicModule {
    checkOptions('JmsModule', options, RULES);
    checkValue("The option 'useFactory' of forRootAsync()", options.useFactory, is.function);
    const { name = DEFAULT_BROKER, shutdownTimeout, imports = [], inject, useFactory } = options;
    const client = getJmsToken(name);
    const template = getJmsTemplateToken(name);
    const logger = new (nestCommon().Logger)('JmsModule');
    // Nest tells modules apart by their classes. The client and the listeners need different places in its order.
    const ClientModule = moduleClass('JmsModule');
    const ListenerModule = moduleClass('JmsListenerModule');
    const listeners: FactoryProvider = {
      provide: 'jmskit:listener-hooks',
      inject: [client, nestCore().ModulesContainer],
      useFactory: (jms: Jms, modules: ModulesContainer) =>
        listenerHooks(name, jms, shutdownTimeout, modules, ListenerModule),
    };
    return {
      module: ClientModule,
      global: true,
      imports: [...imports, { module: ListenerModule, providers: [listeners] }],
      providers: [
        {
          provide: client,
          inject,
          useFactory: async (...injected: never[]) => createJms({ logger, ...(await useFactory(...injected)) }),
        },
        { provide: template, inject: [client], useFactory: (jms: Jms) => jms.template },
        {
          provide: 'jmskit:client-hooks',
          inject: [client],
          useFactory: (jms: Jms) => clientHooks(jms, shutdownTimeout),
        },
      ],
      exports: [client, template],
    };
  },
};

// eslint-disable-next-line @typescript-eslint/no-extraneous-class
const moduleClass = (name: string) => Object.defineProperty(class {}, 'name', { value: name });
