"""What the promise makes of each class, property and `Set` option that either engine lists.

Each name stands in exactly one row of its class. After an engine is updated, the tests name what
has to be added; `python tools/coverage_page.py` then writes the manual's page again.
"""

from dss_flexbound.opendss.coverage.rows import Row, held, modelled, no_effect, refused

_ELEMENT = "BaseFreq Enabled Like"
_RELIABILITY = "FaultRate pctPerm Repair"
_FILES = "CSVFile SngFile DblFile"
_SHAPES = "Yearly Daily Duty"
_WIRE = "RDC RAC RUnits GMRAC GMRUnits Radius RadUnits Diam CapRadius NormAmps EmergAmps Like"
_CABLE = "EpsR InsLayer DiaIns DiaCable"
_IMPEDANCE = "R1 X1 R0 X0 C1 C0 B1 B0 RMatrix XMatrix CMatrix Rg Xg rho Units NormAmps EmergAmps"
_WINDINGS = """Phases Windings Wdg Conn kV kVA Tap %R Conns kVs kVAs Taps %Rs XSCArray %LoadLoss
    %NoLoadLoss %IMag ppm_Antifloat NormHkVA EmergHkVA MaxTap MinTap NumTaps"""
_TRANSFORMER = "RNeut XNeut XHL XHT XLT X12 X13 X23"
_HEATING = "Thermal n m FLRise HSRise RDCOhms"
_NAMEPLATE = "Sub SubName Bank Core WdgCurrents NormAmps EmergAmps BHPoints BHCurrent BHFlux"
_INVERTER = """Bus1 kV Conn kvar PF kVA EffCurve VarFollowInverter kvarMax kvarMaxAbs
    WattPriority PFPriority Model VMinpu VMaxpu Balanced LimitCurrent"""
_INVERTER_THRESHOLDS = "%CutIn %CutOut %PMinNoVars %PMinkvarMax"
_INVERTER_DYNAMICS = """%R %X kVDC Kp PITol SafeVoltage SafeMode DynamicEq DynOut Class DebugTrace
    Spectrum"""
_GEOMAGNETIC = "Volts Angle Frequency Phases EN EE Lat1 Lon1 Lat2 Lon2"
_PROTECTION = "MonitoredObj MonitoredTerm SwitchedObj SwitchedTerm Action Normal State Delay"

_SEASONS = held("Seasons Ratings", "they count only under `Set SeasonRating`")
_LIBRARY = (
    "a script is studied without the library, and refused if a device's power comes from it; "
    "in a live circuit only the check's power flows run it"
)
_GRID_FORMING = held(
    "ControlMode AmpLimit AmpLimitGain", "a grid-forming inverter sets its own power"
)
_LATE_PHASES = refused(
    "Phases", "only where a resource has it written after `kV`, so that its voltage base is √3 off"
)
_NO_RESOURCE = (
    "no dispatch or stated error moves it; it is approximated in the search, and exact in the check"
)
_NO_TRIP = "nothing checks whether a dispatch makes it open or close"
_NO_REACTION = "its reaction to a dispatch is not followed"
_NO_CURVE = "the inverters keep their present kvar, unless a setpoint replaces it"

_DATA: dict[str, tuple[Row, ...]] = {
    "Solution": (no_effect("------- Like"),),
    "LoadShape": (
        modelled(f"""NPts Interval SInterval MInterval Hour Mult PMult QMult {_FILES} PQCSVFile
            Action UseActual PMax QMax PBase QBase MemoryMapping Interpolation Mode Like"""),
        no_effect("Mean StdDev"),
    ),
    "TShape": (
        modelled(f"NPts Interval SInterval MInterval Hour Temp {_FILES} Like"),
        no_effect("Mean StdDev Action"),
    ),
    "PriceShape": (
        modelled(f"NPts Interval SInterval MInterval Hour Price {_FILES} Like"),
        no_effect("Mean StdDev Action"),
    ),
    "GrowthShape": (modelled(f"NPts Year Mult {_FILES} Like"),),
    "XYcurve": (
        modelled(f"NPts Points XArray YArray {_FILES} Like"),
        # Elements read the points as they are. The shifts and scales apply only to X and Y.
        no_effect("X Y XShift YShift XScale YScale"),
    ),
    "TCC_Curve": (held("NPts C_Array T_Array Like", "only a fuse, recloser or relay reads it"),),
    "Spectrum": (no_effect("NumHarm Harmonic %Mag Angle CSVFile Like"),),
    "DynamicExp": (no_effect("NVariables VarNames Var VarIdx Expression Domain Like"),),
    "LineCode": (
        modelled(f"NPhases {_IMPEDANCE} Kron Neutral BaseFreq Like"),
        no_effect(f"LineType {_RELIABILITY}"),
        _SEASONS,
    ),
    "WireData": (modelled(_WIRE), _SEASONS),
    "CNData": (modelled(f"k DiaStrand GMRStrand RStrand SemiconLayer {_CABLE} {_WIRE}"), _SEASONS),
    "TSData": (modelled(f"DiaShield TapeLayer TapeLap {_CABLE} {_WIRE}"), _SEASONS),
    "LineSpacing": (
        modelled("""NConds NPhases X H Units Detailed EqDistPhPh EqDistPhN AvgPhaseHeight
            AvgNeutralHeight Like"""),
    ),
    "LineGeometry": (
        modelled("""NConds NPhases Cond Wire X H Units NormAmps EmergAmps Reduce Spacing Wires
            CNCable TSCable CNCables TSCables Conductors Like"""),
        no_effect("LineType"),
        _SEASONS,
    ),
    "XfmrCode": (modelled(f"{_WINDINGS} {_TRANSFORMER} Like"), no_effect(_HEATING), _SEASONS),
}

_NETWORK: dict[str, tuple[Row, ...]] = {
    "Vsource": (
        modelled(f"""Bus1 Bus2 Phases BasekV pu Angle Frequency Sequence MVASC3 MVASC1 X1R1 X0R0
            Isc3 Isc1 R1 X1 R0 X0 Z1 Z0 Z2 puZ1 puZ0 puZ2 BaseMVA Model puZIdeal {_SHAPES}
            {_ELEMENT}"""),
        no_effect("ScanType Spectrum"),
    ),
    "Isource": (
        modelled(f"Bus1 Bus2 Phases Amps Angle Frequency Sequence {_SHAPES} {_ELEMENT}"),
        no_effect("ScanType Spectrum"),
    ),
    "Line": (
        modelled(f"""Bus1 Bus2 Phases LineCode Length {_IMPEDANCE} Switch Geometry Spacing Wires
            CNCables TSCables Conductors EarthModel EpsRMedium HeightOffset HeightUnit
            {_ELEMENT}"""),
        no_effect(f"LineType {_RELIABILITY}"),
        _SEASONS,
    ),
    "Transformer": (
        modelled(f"{_WINDINGS} {_TRANSFORMER} Bus Buses XfmrCode XRConst LeadLag {_ELEMENT}"),
        no_effect(f"{_HEATING} {_NAMEPLATE} {_RELIABILITY}"),
        _SEASONS,
    ),
    "AutoTrans": (
        modelled(f"{_WINDINGS} XHX XHT XXT Bus Buses XfmrCode XRConst LeadLag {_ELEMENT}"),
        no_effect(f"{_HEATING} {_NAMEPLATE} {_RELIABILITY}"),
    ),
    "Capacitor": (
        modelled(f"Bus1 Bus2 Phases kvar kV Conn CMatrix Cuf R XL Harm NumSteps States {_ELEMENT}"),
        no_effect(f"NormAmps EmergAmps {_RELIABILITY}"),
    ),
    "Reactor": (
        modelled(f"""Bus1 Bus2 Phases kvar kV Conn RMatrix XMatrix Parallel R X Rp Z1 Z2 Z0 Z
            RCurve LCurve LmH {_ELEMENT}"""),
        no_effect(f"NormAmps EmergAmps {_RELIABILITY}"),
    ),
    "Fault": (
        modelled(f"Bus1 Bus2 Phases R GMatrix {_ELEMENT}"),
        no_effect(f"%StdDev NormAmps EmergAmps {_RELIABILITY}"),
        held("OnTime", "the clock never brings the fault on", unless=("0",)),
        held("Temporary", "the fault never clears", unless=("no",)),
        held("MinAmps", "it counts only for a `Temporary` fault"),
    ),
    "GICsource": (modelled(f"{_GEOMAGNETIC} {_ELEMENT}"), no_effect("Spectrum")),
    "GICLine": (modelled(f"Bus1 Bus2 R X C {_GEOMAGNETIC} {_ELEMENT}"), no_effect("Spectrum")),
    "GICTransformer": (
        modelled(f"BusH BusNH BusX BusNX Phases Type R1 R2 kVLL1 kVLL2 MVA %R1 %R2 {_ELEMENT}"),
        no_effect(f"VarCurve K NormAmps EmergAmps {_RELIABILITY}"),
    ),
}

_DEVICES: dict[str, tuple[Row, ...]] = {
    "Load": (
        modelled(f"""Phases Bus1 Conn kV kW kvar PF kVA XfkVA AllocationFactor kWh kWhDays CFactor
            Model VMinpu VMaxpu VLowpu CVRWatts CVRVars CVRCurve ZIPV {_SHAPES} Growth Status
            {_ELEMENT}"""),
        # A power flow takes all of a load's own admittance out again, that of its neutral too.
        no_effect("""RNeut XNeut Class VMinNorm VMinEmerg %Mean %StdDev NumCust RelWeight %SeriesRL
            puXHarm XRHarm Spectrum"""),
    ),
    "PVSystem": (
        modelled(f"""Phases {_INVERTER} {_INVERTER_THRESHOLDS} Irradiance Pmpp %Pmpp Temperature
            P-TCurve {_SHAPES} TYearly TDaily TDuty DutyStart {_ELEMENT}"""),
        no_effect(_INVERTER_DYNAMICS),
        _GRID_FORMING,
        held("UserModel", _LIBRARY, unless=("none",)),
        held("UserData", "it counts only with a `UserModel`"),
    ),
    "Storage": (
        modelled(f"""{_INVERTER} kW kWRated %kWRated kWhRated kWhStored %Stored %Reserve State
            %Discharge %Charge %EffCharge %EffDischarge %IdlingkW {_SHAPES} DispMode
            DischargeTrigger ChargeTrigger TimeChargeTrig {_ELEMENT}"""),
        no_effect(f"{_INVERTER_DYNAMICS} %Idlingkvar DynaDLL DynaData"),
        _LATE_PHASES,
        held(_INVERTER_THRESHOLDS, "above 0, the storage is no resource and keeps its power"),
        _GRID_FORMING,
        held("UserModel", _LIBRARY, unless=("none",)),
        held("UserData", "it counts only with a `UserModel`"),
    ),
    "Generator": (
        modelled(f"""Bus1 Conn kV kW kvar PF kVA MVA Model VMinpu VMaxpu Balanced Vpu Maxkvar
            Minkvar {_SHAPES} DutyStart Status DispMode DispValue ForceOn UseFuel FuelkWh %Fuel
            %Reserve Refuel {_ELEMENT}"""),
        no_effect("""PVFactor Xd Xdp Xdpp XRdp H D ShaftModel ShaftData DynamicEq DynOut Class
            DebugTrace Spectrum"""),
        _LATE_PHASES,
        refused("RNeut XNeut", "neither engine takes them any more"),
        held("UserModel", _LIBRARY, unless=("none",)),
        held("UserData", "it counts only with a `UserModel`"),
    ),
}

_OTHER_DEVICES = {
    "IndMach012": f"""Phases Bus1 kV kW PF Conn kVA H D puRs puXs puRr puXr puXm Slip MaxSlip
        SlipOption {_SHAPES} DebugTrace""",
    "VCCS": "Bus1 Phases PRated VRated Ppct BP1 BP2 Filter FSample RMSMode IMaxpu VRMSTau IRMSTau",
    "UPFC": """Bus1 Bus2 RefkV PF Frequency Phases Xs Tol1 Mode VpqMax LossCurve VHLimit VLLimit
        CLimit RefkV2 kvarLimit Element""",
    "VSConverter": """Phases Bus1 kVAC kVDC kW NDC RAC XAC M0 d0 MMin MMax IACMax IDCMax VACRef
        PACRef QACRef VDCRef VSCMode""",
    "WindGen": f"""Phases Bus1 kV kW PF Model {_SHAPES} Conn kvar Class DebugTrace VMinpu VMaxpu kVA
        MVA UserModel UserData DutyStart DynamicEq DynOut RThev XThev VSS PSS QSS VWind QMode
        SimMechFlg APCFlg QFlg Delt0 N_WTG VV_Curve Ag Cp Lamda P pd PLoss Rad VCutIn VCutOut""",
    "Generic5": f"""Phases Bus1 kV kW PF Conn kVA H D P_Ref1kW P_Ref2kW P_Ref3kW V_Ref1kVLN
        V_Ref2kVLN V_Ref3kVLN MaxSlip SlipOption {_SHAPES} DebugTrace P_RefkW Q_Refkvar Cluster_Num
        V_RefkVLN Ctrl_Mode QV_Flag kcd kcq kqi Q_Ref1kvar Q_Ref2kvar Q_Ref3kvar PMaxkW PMinkW
        PQPriority PmppkW Pfctr1 Pfctr2 Pfctr3 Pfctr4 Pfctr5 Pfctr6 PBiaskW CC_Switch kcq_drp2
        Volt_Trhd Droop""",
}

_CONTROLS: dict[str, tuple[Row, ...]] = {
    "RegControl": (
        modelled("""Winding TapWinding VReg Band PTRatio RemotePTRatio PTPhase CTPrim R X LDC_Z Bus
            VLimit Delay TapDelay InverseTime MaxTapChange TapNum Reversible Cogen RevVReg RevBand
            RevR RevX Rev_Z RevThreshold RevNeutral FwdThreshold Idle IdleForward IdleReverse
            Enabled Like"""),
        no_effect("RevDelay Reset EventLog DebugTrace BaseFreq"),
        refused(
            "Transformer",
            "only where it names an `AutoTrans`, which neither engine regulates reliably",
        ),
    ),
    "CapControl": (
        modelled("""Element Terminal Capacitor Type PTRatio CTRatio PTPhase CTPhase OnSetting
            OffSetting pctMinkvar VoltOverride VMax VMin VBus Delay DelayOff DeadTime ControlSignal
            Enabled Like"""),
        no_effect("Reset EventLog BaseFreq"),
        held(
            "UserModel",
            "a script is studied without the library; with it, live controls are refused",
            unless=("none",),
        ),
        held("UserData", "it counts only with a `UserModel`"),
    ),
    "InvControl": (
        modelled("""DERList PVSystemList VVC_Curve1 VoltWatt_Curve RefReactivePower
            VV_RefReactivePower Enabled Like"""),
        # These steer OpenDSS's iteration towards the curve. The promise is for the curve itself.
        no_effect("""DeltaQ_Factor DeltaP_Factor VoltageChangeTolerance VarChangeTolerance
            ActivePChangeTolerance EventLog BaseFreq"""),
        held("Mode", _NO_CURVE, unless=("none", "VoltVar", "VoltWatt")),
        held("CombiMode", _NO_CURVE, unless=("none", "VV_VW")),
        held("Voltage_CurveX_Ref", _NO_CURVE, unless=("Rated",)),
        held("Hysteresis_Offset", _NO_CURVE, unless=("0",)),
        held("MonBus", _NO_CURVE, unless=("none",)),
        held("VoltWattYAxis", _NO_CURVE, unless=("PmppPU", "PctPmppPU", "kVARatingPU")),
        held("MonVoltageCalc", f"with anything but `AVG` on several phases, {_NO_CURVE}"),
        held(
            "RateOfChangeMode",
            "the inverters are taken to be on their curves at once",
            unless=("Inactive",),
        ),
        held("ControlModel", "the inverters are taken to end on their curves", unless=("0",)),
        held("VoltWattCH_Curve", "storage under an inverter control is no resource"),
        held(
            """AvgWindowLen DbVMin DbVMax ArGraLowV ArGraHiV DynReacAvgWindowLen LPFTau
            RiseFallLimit MonBusesVBase WattPF_Curve WattVar_Curve VSetPoint""",
            "they count only with one of the settings above",
        ),
    ),
}

_OTHER_CONTROLS = {
    "ExpControl": (
        """PVSystemList DERList VReg Slope VRegTau QBias VRegMin VRegMax QMaxLead QMaxLag EventLog
        DeltaQ_Factor PreferQ TResponse""",
        _NO_CURVE,
    ),
    "StorageController": (
        f"""Element Terminal MonPhase kWTarget kWTargetLow %kWBand kWBand %kWBandLow kWBandLow
        ElementList Weights ModeDischarge ModeCharge TimeDischargeTrigger TimeChargeTrigger %RatekW
        %RateCharge %Reserve kWhTotal kWTotal kWhActual kWActual kWNeed {_SHAPES} EventLog
        InhibitTime TUp TFlat TDn kWThreshold DispFactor ResetLevel Seasons SeasonTargets
        SeasonTargetsLow""",
        _NO_REACTION,
    ),
    "GenDispatcher": ("Element Terminal kWLimit kWBand kvarLimit GenList Weights", _NO_REACTION),
    "ESPVLControl": (
        """Element Terminal Type kWBand kvarLimit LocalControlList LocalControlWeights PVSystemList
        PVSystemWeights StorageList StorageWeights Forecast""",
        _NO_REACTION,
    ),
    "UPFCControl": ("UPFCList", _NO_REACTION),
    "SwtControl": (
        "SwitchedObj SwitchedTerm Action Lock Delay Normal State Reset RatedCurrent",
        "the switch stays as it is at the operating point",
    ),
    "Fuse": (f"{_PROTECTION} FuseCurve RatedCurrent CurveMultiplier InterruptingRating", _NO_TRIP),
    "Recloser": (
        f"""{_PROTECTION} NumFast PhaseFast PhaseDelayed GroundFast GroundDelayed PhaseTrip
        GroundTrip PhaseInst GroundInst Reset Shots RecloseIntervals TDPhFast TDGrFast TDPhDelayed
        TDGrDelayed PhFastCurve PhSlowCurve GndFastCurve GndSlowCurve PhFastPickup GndFastPickup
        PhSlowPickup GndSlowPickup PhInst GndInst ResetTime MechanicalDelay TDGndFast TDPhSlow
        TDGndSlow SinglePhTrip SinglePhLockout Lock EventLog DebugTrace RatedCurrent
        InterruptingRating""",
        _NO_TRIP,
    ),
    "Relay": (
        f"""{_PROTECTION} Type PhaseCurve GroundCurve PhaseTrip GroundTrip TDPhase TDGround
        PhaseInst GroundInst Reset Shots RecloseIntervals OvervoltCurve UndervoltCurve kVBase
        47%Pickup 46BaseAmps 46%Pickup 46isqt Variable Overtrip Undertrip BreakerTime Z1Mag Z1Ang
        Z0Mag Z0Ang MPhase MGround EventLog DebugTrace DistReverse DOC_TiltAngleLow
        DOC_TiltAngleHigh DOC_TripSettingLow DOC_TripSettingHigh DOC_TripSettingMag DOC_DelayInner
        DOC_PhaseCurveInner DOC_PhaseTripInner DOC_TDPhaseInner DOC_P1Blocking""",
        _NO_TRIP,
    ),
}

_METERS: dict[str, tuple[Row, ...]] = {
    "Monitor": (no_effect(f"Element Terminal Mode Action Residual VIPolar PPolar Tf {_ELEMENT}"),),
    # What `AllocateLoads` makes of meters and sensors is read from the loads.
    "EnergyMeter": (
        no_effect(f"""Element Terminal Action Option kVANormal kVAEmerg PeakCurrent ZoneList
            LocalOnly Mask Losses LineLosses XfmrLosses SeqLosses 3PhaseLosses VBaseLosses
            PhaseVoltageReport Int_Rate Int_Duration SAIFI SAIFIkW SAIDI CAIDI CustInterrupts
            {_ELEMENT}"""),
    ),
    "Sensor": (
        no_effect(f"""Element Terminal kVBase Clear kVs Currents kWs kvars Conn DeltaDirection
            %Error Weight Action {_ELEMENT}"""),
    ),
    "FMonitor": (
        held(
            f"""Element Terminal Mode Action Residual VIPolar PPolar P_Trans_Ref V_Sensor P_Sensor
            Node_Num Cluster_Num Total_Clusters Nodes CommVector ElemTableLine P_Mode
            CommDelayVector T_Intvl_Smpl MaxLocalMem Volt_Limits_pu b_Curt_Ctrl Up_Dly
            Virtual_LD_Node EGen Attack_Defense Comm_Hide Comm_Node_Hide {_ELEMENT}""",
            "what it commands of `Generic5` elements after a dispatch is not followed",
            whole=True,
        ),
    ),
    "pyControl": (
        refused(f"pyScript {_ELEMENT}", "its program may change any element", whole=True),
    ),
}

CLASSES: dict[str, tuple[Row, ...]] = {
    **_DATA,
    **_NETWORK,
    **_DEVICES,
    **{
        kind: (held(f"{names} Spectrum {_ELEMENT}", _NO_RESOURCE, whole=True),)
        for kind, names in _OTHER_DEVICES.items()
    },
    **_CONTROLS,
    **{
        kind: (held(f"{names} {_ELEMENT}", reason, whole=True),)
        for kind, (names, reason) in _OTHER_CONTROLS.items()
    },
    **_METERS,
}

OPTIONS: tuple[Row, ...] = (
    modelled("""Mode Hour Sec Time Year %Growth LoadMult GenMult PriceSignal PriceCurve DefaultDaily
        DefaultYearly LoadModel Algorithm ControlMode CktModel Frequency BaseFrequency
        DefaultBaseFrequency VoltageBases LoadShapeClass AllowDuplicates DataPath"""),
    # They change elements while the model is built, and the elements are read.
    modelled("""AllocationFactors CFactors NumAllocIterations %Normal EarthModel LongLineCorrection
        ReduceOption KeepList KeepLoad ZMag StateVar"""),
    # Every solve has its own step, tolerance and limits.
    no_effect("StepSize h Number Tolerance MaxIterations MinIterations MaxControlIter"),
    # They choose what later commands refer to.
    no_effect("Type Class Element Object Circuit Terminal Bus"),
    # They belong to modes and algorithms that are not studied.
    no_effect("""Random %Mean %StdDev LDCurve GenkW GenPF Capkvar AddType AutoBusList UEWeight
        LossWeight UERegs LossRegs Harmonics NeglectLoadY NCIMQGain IntegrationFlag"""),
    # Meters and reports. The limits of a promise are its own.
    no_effect("""NormVMinpu NormVMaxpu EmergVMinpu EmergVMaxpu ZoneLock Trapezoidal DemandInterval
        DIVerbose CaseName OverloadReport VoltExceptionReport SampleEnergyMeters Editor Log Recorder
        QueryLog TraceControl EventLogDefault ShowExport ShowReports RegistryUpdate LineTypes
        ProcessTime TotalTime StepTime IterNumber CtrlIterNumber"""),
    # Plots.
    no_effect("""MarkerCode NodeWidth DaisySize MarkSwitches SwitchMarkerCode MarkTransformers
        TransMarkerCode TransMarkerSize MarkCapacitors CapMarkerCode CapMarkerSize MarkRegulators
        RegMarkerCode RegMarkerSize MarkPVSystems PVMarkerCode PVMarkerSize MarkStorage
        StoreMarkerCode StoreMarkerSize MarkFuses FuseMarkerCode FuseMarkerSize MarkReclosers
        RecloserMarkerCode RecloserMarkerSize MarkRelays RelayMarkerCode RelayMarkerSize
        DSSVisualizationTool OpenDSSViewer DSSVInstalled GISInstalled GISCoords GISColor
        GISThickness"""),
    # How the work is shared out.
    no_effect("""NumCPUs NumCores NUMANodes NumActors ActiveActor CPU ActorProgress Parallel
        ConcatenateReports Coverage Num_SubCircuits LinkBranches UseMyLinkBranches pyPath"""),
    held("SeasonRating", "currents are judged by the ratings without a season", unless=("no",)),
    held("SeasonSignal", "it counts only under `Set SeasonRating`"),
    held("IgnoreGenQLimits", "generators keep their kvar limits", unless=("no",)),
    refused(
        "ADiakoptics",
        "a torn circuit has no admittance matrix of the whole; a script is studied in one piece",
        unless=("no",),
    ),
    refused(
        "InjCurrent ITerminal YPrim",
        "an element whose current or admittance is forced does not follow a dispatch",
    ),
)

OTHER_DEVICES = tuple(_OTHER_DEVICES)
"""The classes that inject current by a law that the solvers do not have."""
HELD_CONTROLS = tuple(_OTHER_CONTROLS)
"""The classes of control, known to both engines, whose reaction to a dispatch is not followed."""
CONTROLS = (*_CONTROLS, *_OTHER_CONTROLS)
"""The classes that `Set ControlMode=off` stops."""
