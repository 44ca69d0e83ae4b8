"""The numbers of the fields and components that are read, under their names in HL7 v2.5.

`PID.BIRTH_TIME` is what the standard calls PID-7. Both fields and components count from 1.
"""


class MSH:
    """Message header."""

    ENCODING_CHARACTERS = 2
    SENDING_APPLICATION = 3
    SENDING_FACILITY = 4
    RECEIVING_APPLICATION = 5
    RECEIVING_FACILITY = 6
    TIME = 7
    SECURITY = 8
    MESSAGE_TYPE = 9
    CONTROL_ID = 10
    PROCESSING_ID = 11
    VERSION = 12
    ACCEPT_ACKNOWLEDGEMENT_TYPE = 15
    CHARACTER_SET = 18


class MSA:
    """Message acknowledgement."""

    CODE = 1
    CONTROL_ID = 2
    TEXT = 3


class ERR:
    """Error."""

    CODE = 3
    SEVERITY = 4
    USER_MESSAGE = 8


class EVN:
    """Event type."""

    TYPE_CODE = 1
    RECORDED_TIME = 2
    OCCURRED_TIME = 6


class PID:
    """Patient identification."""

    PATIENT_ID = 2  # what older versions use
    IDENTIFIER_LIST = 3
    BIRTH_TIME = 7
    SEX = 8
    RACE = 10
    DEATH_TIME = 29
    DEATH_INDICATOR = 30


class MRG:
    """Merge patient information."""

    PRIOR_IDENTIFIER_LIST = 1
    PRIOR_PATIENT_ID = 4  # what older versions use
    PRIOR_VISIT_NUMBER = 5


class PV1:
    """Patient visit."""

    PATIENT_CLASS = 2
    ADMISSION_TYPE = 4
    HOSPITAL_SERVICE = 10
    VISIT_NUMBER = 19
    ADMIT_TIME = 44
    DISCHARGE_TIME = 45


class DG1:
    """Diagnosis."""

    SET_ID = 1
    CODING_METHOD = 2
    CODE = 3
    TIME = 5
    TYPE = 6
    PRIORITY = 15
    IDENTIFIER = 20
    ACTION_CODE = 21


class PRB:
    """Problem details."""

    ACTION_CODE = 1
    ACTION_TIME = 2
    PROBLEM_ID = 3
    INSTANCE_ID = 4
    ESTABLISHED_TIME = 7
    CONFIRMATION_STATUS = 13
    LIFE_CYCLE_STATUS = 14
    ONSET_TIME = 16


class PR1:
    """Procedure."""

    CODING_METHOD = 2
    CODE = 3
    TIME = 5
    IDENTIFIER = 19
    ACTION_CODE = 20


class ORC:
    """Common order."""

    CONTROL = 1
    PLACER_NUMBER = 2
    FILLER_NUMBER = 3
    STATUS = 5
    TIMING = 7
    TRANSACTION_TIME = 9
    EFFECTIVE_TIME = 15


class OBR:
    """Observation request."""

    PLACER_NUMBER = 2
    FILLER_NUMBER = 3
    SERVICE = 4
    OBSERVATION_TIME = 7
    REPORT_TIME = 22
    RESULT_STATUS = 25


class OBX:
    """Observation."""

    VALUE_TYPE = 2
    IDENTIFIER = 3
    SUB_ID = 4
    VALUE = 5
    UNITS = 6
    ABNORMAL_FLAGS = 8
    RESULT_STATUS = 11
    OBSERVATION_TIME = 14
    ANALYSIS_TIME = 19


class RXO:
    """Pharmacy order."""

    CODE = 1


class RXE:
    """Pharmacy encoded order."""

    TIMING = 1
    CODE = 2


class RXG:
    """Pharmacy give, which schedules a dose."""

    TIMING = 3
    CODE = 4


class RXD:
    """Pharmacy dispense."""

    COUNTER = 1
    CODE = 2
    TIME = 3


class RXA:
    """Pharmacy administration."""

    COUNTER = 2
    START_TIME = 3
    CODE = 5
    REFUSAL_REASON = 18
    COMPLETION_STATUS = 20
    ACTION_CODE = 21


class TQ1:
    """Timing and quantity."""

    START_TIME = 7
    END_TIME = 8


class TQ:
    """The components of a timing, which older versions use in the place of TQ1."""

    START_TIME = 4
    END_TIME = 5


class MSG:
    """The components of a message type."""

    TRIGGER_EVENT = 2


class CX:
    """The components of an identifier."""

    ID = 1
    ASSIGNING_AUTHORITY = 4
    TYPE_CODE = 5


class EI:
    """The components of an entity's identifier."""

    ID = 1
    NAMESPACE = 2
    UNIVERSAL_ID = 3


class HD:
    """The subcomponents of an assigning authority."""

    NAMESPACE = 1
    UNIVERSAL_ID = 2


class CE:
    """The components of a coded element, which holds up to two codings."""

    IDENTIFIER = 1
    TEXT = 2
    SYSTEM = 3
    ALTERNATE_IDENTIFIER = 4
    ALTERNATE_TEXT = 5
    ALTERNATE_SYSTEM = 6
