import { Module } from '@nestjs/common';
import { TerminusModule } from '@nestjs/terminus';
import { JmsModule } from 'jmskit/nestjs';
import { AppController } from './app.controller';
import { AppService } from './app.service';
import { BackOffice } from './back-office.controller';

@Module({
  imports: [JmsModule.forRoot({ url: process.env.BROKER_URL, enhancers: true }), TerminusModule],
  controllers: [AppController, BackOffice],
  providers: [AppService],
})
export class AppModule {}
