import { JmsListener, queue } from 'jmskit';
import ts from 'typescript';
import { describe, expect, test } from 'vitest';
import { until } from '../support/async.js';
import { recordingClient } from '../support/clients.js';

const CLASSES = `
  const wrapped = (method, name, descriptor) => {
    const inner = descriptor?.value ?? method;
    const value = function (...args) { return inner.apply(this, args); };
    return descriptor ? { ...descriptor, value } : value;
  };
  class Base {
    seen = [];
    @JmsListener('a') inherited(text) { this.seen.push('base ' + text); }
    @JmsListener('b') overridden(text) { this.seen.push('base ' + text); }
    @JmsListener('c') redecorated(text) { this.seen.push('base ' + text); }
  }
  class Derived extends Base {
    overridden(text) { this.seen.push('derived ' + text); }
    @JmsListener('d') redecorated(text) { this.seen.push('derived ' + text); }
    @JmsListener('e') @wrapped @JmsListener('f') twice(text) { this.seen.push('twice ' + text); }
  }
  return { Base, Derived, misplace() { class Wrong { @JmsListener('q') static method() {} } } };
`;

describe.each([
  ['standard decorators', false],
  ['experimentalDecorators', true],
])('with %s', (_convention, experimentalDecorators) => {
  const code = ts.transpile(CLASSES, { experimentalDecorators, target: ts.ScriptTarget.ES2022 });
  const { Base, Derived, misplace } = new Function('JmsListener', code)(JmsListener);
  const names = (containers) => containers.map(({ destination }) => destination.name).sort();

  test('a subclass inherits, overrides and replaces listeners', async () => {
    const jms = recordingClient({ url: 'memory://' });
    const office = new Derived();
    expect(names(jms.register(office))).toEqual(['a', 'b', 'd', 'e', 'f']);
    await jms.start();
    for (const name of 'abcdef') await jms.template.convertAndSend(name, name);
    await until(() => office.seen).toEqual(['base a', 'derived b', 'derived d', 'twice e', 'twice f']);
  });

  test('a superclass is untouched by its subclass', () => {
    expect(names(recordingClient({ url: 'memory://' }).register(new Base()))).toEqual(['a', 'b', 'c']);
  });

  test('a static method is refused', () => expect(misplace).toThrow('instance method'));
});

test('a private method can listen', async () => {
  class Office {
    seen = [];
    @JmsListener(queue('q'))
    // eslint-disable-next-line no-unused-private-class-members -- the decorator calls it
    #receive(text) {
      this.seen.push(text);
    }
  }
  const jms = recordingClient({ url: 'memory://' });
  const office = new Office();
  jms.register(office);
  await jms.start();
  await jms.template.convertAndSend('q', 'x');
  await until(() => office.seen).toEqual(['x']);
});

test('register() refuses a class, an object without listeners and a repeat', () => {
  class Office {
    @JmsListener('q')
    receive() {}
  }
  const jms = recordingClient({ url: 'memory://' });
  const office = new Office();
  expect(() => jms.register(Office)).toThrow('takes instances');
  expect(() => jms.register(office, {})).toThrow('no @JmsListener()');
  expect(jms.register(office)).toHaveLength(1);
  expect(() => jms.register(office)).toThrow('twice');
});
