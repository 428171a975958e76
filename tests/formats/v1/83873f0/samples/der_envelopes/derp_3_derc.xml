<?xml version='1.0' encoding='utf-8'?>
<DERControlList xmlns="urn:ieee:std:2030.5:ns" href="/derp/3/derc" all="1" results="1">
  <DERControl href="/derp/3/derc/1">
    <mRID>4E70C8AACDC15B197CD2647700000000</mRID>
    <description>Storage.cell</description>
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
      <opModFixedPFAbsorbW>
        <displacement>900</displacement>
        <excitation>false</excitation>
        <multiplier>-3</multiplier>
      </opModFixedPFAbsorbW>
      <opModFixedPFInjectW>
        <displacement>900</displacement>
        <excitation>true</excitation>
        <multiplier>-3</multiplier>
      </opModFixedPFInjectW>
    </DERControlBase>
  </DERControl>
</DERControlList>
