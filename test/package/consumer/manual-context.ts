// What the manual's examples take for granted. An example's own declarations hide these.
import type { AsyncLocalStorage } from 'node:async_hooks';
import type { ServerResponse } from 'node:http';
import type * as jmskit from 'jmskit';
import type { Admin } from 'jmskit/admin';
import type { Job, Step } from 'jmskit/batch';
import type { Pool } from 'pg';
import type { ZodType } from 'zod';

declare global {
  type Mail = { mailId: string; country: string; weight: number };
  type Order = { customerId: string; total: number };
  type Price = { cents: number };
  type Transfer = { payer: string; payee: string; cents: number };
  const Order: ZodType<Order, Order>;
  const Quote: ZodType<Price>;
  const mail: Mail, order: Order, transfer: Transfer;
  class AppModule {}
  class BackOffice {}
  class Letter {}
  class Parcel {}

  const jms: jmskit.Jms, admin: Admin;
  const connection: jmskit.Connection, producer: jmskit.MessageProducer, message: jmskit.Message;
  const mails: jmskit.Destination<Mail>, orders: jmskit.Destination<Order>, transfers: jmskit.Destination<Transfer>;
  const receipts: jmskit.Destination<{ mailId: string }>;
  const invoices: jmskit.Destination, audit: jmskit.Destination, delivered: jmskit.Destination;
  const url: string, legacyUrl: string, username: string, password: string, selector: string, file: string, id: string;
  const ca: Buffer, cert: Buffer, key: Buffer;
  const database: Pool, response: ServerResponse, tenants: AsyncLocalStorage<string>;

  const handler: jmskit.MessageHandler;
  function ship(order: Order): Promise<void>;
  function bill(order: Order): Promise<void>;
  function store(message: jmskit.Message): Promise<void>;
  function insertAll(mails: Mail[]): Promise<void>;
  function invoiceFor(order: unknown): jmskit.Message;
  function stockUrl(order: Order): string;
  function page(id: string, failure: string | undefined): void;

  const payments: Job<{ file: string }>, report: Job<{ time: string }>;
  const download: Step, importEurope: Step, importAsia: Step, convertAsia: Step;
  const reconcile: Step, notify: Step, cleanUp: Step, sendReport: Step;
}
