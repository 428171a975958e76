<?xml version='1.0' encoding='utf-8'?>
<DERControlList xmlns="urn:ieee:std:2030.5:ns" href="/derp/2/derc" all="1" results="1">
  <DERControl href="/derp/2/derc/1">
    <mRID>E9C3F5B67199210E6B9F233E00000000</mRID>
    <description>PVSystem.roof</description>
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
      <opModFixedPFInjectW>
        <displacement>900</displacement>
        <excitation>true</excitation>
        <multiplier>-3</multiplier>
      </opModFixedPFInjectW>
    </DERControlBase>
  </DERControl>
</DERControlList>
