<?xml version='1.0' encoding='utf-8'?>
<DERCurveList xmlns="urn:ieee:std:2030.5:ns" href="/derp/2/dc" all="1" results="1">
  <DERCurve href="/derp/2/dc/1">
    <mRID>7B0C8E89E355588192C9AFC200000000</mRID>
    <description>Storage.cell</description>
    <creationTime>1798163726</creationTime>
    <CurveData>
      <xvalue>9500</xvalue>
      <yvalue>4400</yvalue>
    </CurveData>
    <CurveData>
      <xvalue>10500</xvalue>
      <yvalue>-4400</yvalue>
    </CurveData>
    <curveType>11</curveType>
    <xMultiplier>-2</xMultiplier>
    <yMultiplier>-2</yMultiplier>
    <yRefType>2</yRefType>
  </DERCurve>
</DERCurveList>
