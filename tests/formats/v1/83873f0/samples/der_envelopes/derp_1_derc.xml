<?xml version='1.0' encoding='utf-8'?>
<DERControlList xmlns="urn:ieee:std:2030.5:ns" href="/derp/1/derc" all="1" results="1" xmlns:csipaus="https://csipaus.org/ns/v1.3">
  <DERControl href="/derp/1/derc/1">
    <mRID>530820A5397BB77B0AA0252400000000</mRID>
    <description>end.1.2.3</description>
    <creationTime>1798163734</creationTime>
    <EventStatus>
      <currentStatus>0</currentStatus>
      <dateTime>1798163734</dateTime>
      <potentiallySuperseded>false</potentiallySuperseded>
    </EventStatus>
    <interval>
      <duration>3600</duration>
      <start>1801396800</start>
    </interval>
    <DERControlBase>
      <csipaus:opModImpLimW>
        <multiplier>2</multiplier>
        <value>5366</value>
      </csipaus:opModImpLimW>
      <csipaus:opModExpLimW>
        <multiplier>2</multiplier>
        <value>7841</value>
      </csipaus:opModExpLimW>
    </DERControlBase>
  </DERControl>
</DERControlList>
